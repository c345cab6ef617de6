"""The job stream: matrix-vector products, released a resolution at a time.

service     accepts jobs and matrices, and answers for them        journal, matrices   keep them on disk
plan        a job's mini-jobs and bounds                           parts, planes       cut the digits
master      the queue, the rounds and the deadlines, without I/O   split, coding       share and code the tasks
dispatcher  drives the master on the clock                         lane, workers, ray_workers   do the tasks
simulator   drives the master in virtual time
"""
