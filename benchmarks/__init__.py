"""Commands that measure jaxsvt. Run each from the checkout: `python -m benchmarks.NAME`."""
