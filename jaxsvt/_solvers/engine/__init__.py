"""What runs any method: the loop, rank capacities, backtracking, warm starts and statuses."""
