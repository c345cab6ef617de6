"""The job stream: matrix-vector products, released a resolution at a time.

service     accepts jobs and matrices, and reports on them
journal, journal_writer, database, matrices    keep them on disk
plan        a job's mini-jobs and bounds; parts and planes make the digits
master      the queue, the rounds and the deadlines, without I/O; split and coding share and code the tasks
dispatcher  drives the master in real time, and simulator in virtual time
workers, ray_workers    do the tasks; worker_thread runs one, and worker_health tracks them all
sharded_search    searches a large matrix on the Ray workers
"""
