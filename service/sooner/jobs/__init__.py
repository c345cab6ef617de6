"""The job stream: matrix-vector products, released a resolution at a time.

service     accepts jobs, and reports on them; request checks them, and events are what they give
live        a job until its last event is written; journal keeps it on disk
plan        a job's mini-jobs and bounds; planes cuts a matrix into digits, and coding makes the redundant tasks
master      the queue, the rounds and the deadlines, without I/O
dispatcher  drives the master in real time, and simulator in virtual time
workers/    do the tasks, as threads or as Ray actors; health shares the tasks among them
"""
