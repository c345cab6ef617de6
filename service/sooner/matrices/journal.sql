-- A matrix that is replaced or deleted loses its name at once, and its row and file when its last job has ended.
CREATE TABLE matrices (
    file TEXT PRIMARY KEY,
    name TEXT UNIQUE,
    rows INTEGER NOT NULL,
    columns INTEGER NOT NULL,
    dtype TEXT NOT NULL,
    partition TEXT NOT NULL,  -- JSON
    bytes INTEGER NOT NULL,
    checksum TEXT  -- XXH3-128 of the file; NULL until a matrix of format 1 has first been opened
);

CREATE TABLE jobs (
    position INTEGER PRIMARY KEY,  -- in the queue
    id TEXT NOT NULL UNIQUE,
    idempotency_key TEXT UNIQUE,
    fingerprint TEXT,
    matrix_name TEXT,
    created REAL NOT NULL,
    ended REAL,
    bytes INTEGER NOT NULL  -- until it has ended, with the room that its events will take
);
CREATE INDEX jobs_by_end ON jobs (ended);

-- Kept only until the job has ended. Arrays are .npy.
CREATE TABLE requests (
    job TEXT PRIMARY KEY REFERENCES jobs (id),
    matrix_file TEXT REFERENCES matrices (file),
    options TEXT NOT NULL,  -- JSON
    vector BLOB NOT NULL,
    bias BLOB,
    matrix BLOB
);
CREATE INDEX requests_by_matrix ON requests (matrix_file);

CREATE TABLE events (
    job TEXT NOT NULL REFERENCES jobs (id) ON DELETE CASCADE,
    number INTEGER NOT NULL,
    fields TEXT NOT NULL,  -- JSON, without the result
    result BLOB,
    PRIMARY KEY (job, number)
);

CREATE TABLE usage (bytes INTEGER NOT NULL);
INSERT INTO usage VALUES (0);
CREATE TRIGGER matrix_added AFTER INSERT ON matrices BEGIN UPDATE usage SET bytes = bytes + new.bytes; END;
CREATE TRIGGER matrix_removed AFTER DELETE ON matrices BEGIN UPDATE usage SET bytes = bytes - old.bytes; END;
CREATE TRIGGER job_added AFTER INSERT ON jobs BEGIN UPDATE usage SET bytes = bytes + new.bytes; END;
CREATE TRIGGER job_removed AFTER DELETE ON jobs BEGIN UPDATE usage SET bytes = bytes - old.bytes; END;
CREATE TRIGGER job_resized AFTER UPDATE OF bytes ON jobs BEGIN UPDATE usage SET bytes = bytes + new.bytes - old.bytes; END;
