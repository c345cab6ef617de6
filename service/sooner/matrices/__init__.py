"""The data folder's matrices, which jobs and searches share."""
