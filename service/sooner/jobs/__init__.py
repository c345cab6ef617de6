"""The job stream: matrix-vector products, released a resolution at a time.

service     accepts jobs, and reports on them
journal, journal_writer    keep them on disk
plan        a job's mini-jobs and bounds; parts and planes make the digits, and stored_planes keeps them
master      the queue, the rounds and the deadlines, without I/O; split and coding share and code the tasks
dispatcher  drives the master in real time, and simulator in virtual time
workers/    do the tasks, as threads or as Ray actors
"""
