"""What runs any method: the loop, rooms, the step guard, warm starts and statuses."""
