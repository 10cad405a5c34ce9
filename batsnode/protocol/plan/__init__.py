"""Who sends, how much, and which batch. Pure functions, and the two queues of batches."""
