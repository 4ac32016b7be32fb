"""The method of `minimize`: Douglas-Rachford splitting, Newton's method, and their derivative."""
