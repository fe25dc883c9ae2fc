"""Running a benchmark: its jobs, the pools that do them and the folder that stores them."""
