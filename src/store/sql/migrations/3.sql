-- The inbox's tables take their present shape. No request is copied or rewritten.

-- These two statements also wait for a handler that is marking its delivery, and keep others out.
DROP INDEX {p}queue_due;
DROP INDEX {p}queue_ordering_key;

ALTER TABLE {p}deliveries ADD COLUMN event {ordered_text};
ALTER TABLE {p}deliveries ADD COLUMN scopes TEXT;
-- What finds the key again, if it has data for the handler.
ALTER TABLE {p}deliveries ADD COLUMN key_lookup TEXT;
-- The span of its request, as a `traceparent`.
ALTER TABLE {p}deliveries ADD COLUMN trace TEXT;
ALTER TABLE {p}keys ADD COLUMN expires_at {int};
ALTER TABLE {p}endpoints ADD COLUMN done_size {int} NOT NULL DEFAULT 0;
ALTER TABLE {p}attempts ADD COLUMN answer TEXT;
ALTER TABLE {p}endpoints ADD COLUMN dead_size {int} NOT NULL DEFAULT 0;
ALTER TABLE {p}endpoints ADD COLUMN copies_size {int} NOT NULL DEFAULT 0;

CREATE TABLE {p}receipts (
    id {bytes} PRIMARY KEY,
    seq {numbered},
    binding {bytes},
    expires {int} NOT NULL,
    forgotten {int} NOT NULL DEFAULT 0
){clustered};
INSERT INTO {p}receipts (id, seq, binding, expires, forgotten)
SELECT d.id, d.seq, r.body, d.received_at + 31622400000000000,
    CASE WHEN r.id IS NULL AND q.state = 3 THEN 1 ELSE 0 END
FROM {p}deliveries d JOIN {p}queue q ON q.seq = d.seq LEFT JOIN {p}records r ON r.id = d.id
ORDER BY d.id;
CREATE INDEX {p}receipts_expires ON {p}receipts (expires);
{start_numbering}

CREATE TABLE {p}finished (
    seq {int} PRIMARY KEY,
    endpoint TEXT NOT NULL,
    key_id TEXT NOT NULL,
    event {ordered_text},
    ordering_key {bytes},
    size {int} NOT NULL,
    attempts {int} NOT NULL,
    replays {int} NOT NULL,
    ended_at {int} NOT NULL,
    delete_at {int} NOT NULL,
    unhandled {int} NOT NULL
);
INSERT INTO {p}finished
SELECT q.seq, endpoint, key_id, NULL, ordering_key, size, attempts, 0, received_at,
    CASE WHEN state = 3 THEN due ELSE due + 604800000000000 END, 0
FROM {p}queue q JOIN {p}deliveries d ON d.seq = q.seq WHERE state = 3 OR committed = 1;
CREATE INDEX {p}finished_delete_at ON {p}finished (delete_at);
CREATE INDEX {p}finished_endpoint ON {p}finished (endpoint, seq);
CREATE INDEX {p}finished_unhandled ON {p}finished (seq) WHERE unhandled = 1;
CREATE INDEX {p}finished_key_id ON {p}finished (key_id, seq);
CREATE INDEX {p}finished_event ON {p}finished (event, seq) WHERE event IS NOT NULL;

-- The queue stays the same table, so that it keeps the rights that were granted on it. A delivery
-- that was running is held until its lease ends.
CREATE TABLE {p}unfinished AS
SELECT q.seq, endpoint, ordering_key, size, due, attempts, failures, key_id,
    CASE WHEN state = 0 THEN -2 WHEN state = 1 AND attempts = 0 THEN -1 ELSE state END AS state,
    CASE WHEN copy_of IS NULL THEN 0 ELSE 1 END AS is_copy,
    CASE WHEN q.seq < last_done THEN 1 ELSE 0 END AS overtaken
FROM {p}queue q JOIN {p}deliveries d ON d.seq = q.seq LEFT JOIN (
    SELECT ordering_key AS of_key, max(seq) AS last_done FROM {p}queue
    WHERE ordering_key IS NOT NULL AND (state = 3 OR committed = 1) GROUP BY ordering_key
) passed ON of_key = ordering_key
WHERE state <> 3 AND committed = 0;
{empty_table} {p}queue;
ALTER TABLE {p}queue DROP COLUMN token;
ALTER TABLE {p}queue DROP COLUMN committed;
ALTER TABLE {p}queue ADD COLUMN key_id TEXT NOT NULL;
ALTER TABLE {p}queue ADD COLUMN event {ordered_text};
ALTER TABLE {p}queue ADD COLUMN is_copy {int} NOT NULL DEFAULT 0;
ALTER TABLE {p}queue ADD COLUMN overtaken {int} NOT NULL DEFAULT 0;
ALTER TABLE {p}queue ADD COLUMN worker {int} NOT NULL DEFAULT 0;
ALTER TABLE {p}queue ADD COLUMN losses {int} NOT NULL DEFAULT 0;
ALTER TABLE {p}queue ADD COLUMN replays {int} NOT NULL DEFAULT 0;
ALTER TABLE {p}queue ADD COLUMN not_before {int} NOT NULL DEFAULT 0;
ALTER TABLE {p}queue ADD COLUMN scheduled {int} NOT NULL DEFAULT 0;
INSERT INTO {p}queue (seq, endpoint, ordering_key, size, due, attempts, failures, key_id, state, is_copy, overtaken)
SELECT * FROM {p}unfinished;
DROP TABLE {p}unfinished;
CREATE INDEX {p}queue_due ON {p}queue (endpoint, state, due, seq);
CREATE INDEX {p}queue_key_id ON {p}queue (endpoint, state, key_id, due, seq);
CREATE INDEX {p}queue_ordering_key ON {p}queue (ordering_key, state, seq) WHERE ordering_key IS NOT NULL;
-- The workers put those that must still wait back.
UPDATE {p}queue SET state = 1 WHERE state = 2;

CREATE TABLE {p}key_sizes (
    endpoint TEXT NOT NULL,
    key_id TEXT NOT NULL,
    pending_size {int} NOT NULL,
    done_size {int} NOT NULL,
    PRIMARY KEY (endpoint, key_id)
){clustered};
INSERT INTO {p}key_sizes SELECT endpoint, key_id, sum(pending), sum(done) FROM (
    SELECT endpoint, key_id, size AS pending, 0 AS done FROM {p}queue WHERE state < 3
    UNION ALL SELECT endpoint, key_id, 0, size FROM {p}finished
) kept GROUP BY endpoint, key_id;
UPDATE {p}endpoints SET
    done_size = (SELECT coalesce(sum(done_size), 0) FROM {p}key_sizes WHERE endpoint = name),
    dead_size = (SELECT coalesce(sum(size), 0) FROM {p}queue WHERE endpoint = name AND state = 4),
    copies_size = (SELECT coalesce(sum(size), 0) FROM {p}queue WHERE endpoint = name AND is_copy = 1);

CREATE TABLE {p}marks (
    seq {int} NOT NULL,
    replays {int} NOT NULL,
    PRIMARY KEY (seq, replays)
){clustered};
{mark_function}

CREATE TABLE {p}workers (
    id {int} PRIMARY KEY,
    endpoint TEXT NOT NULL,
    alive_until {int} NOT NULL
);

CREATE TABLE {p}size_changes (
    endpoint TEXT NOT NULL,
    size {int} NOT NULL,
    done_size {int} NOT NULL,
    dead_size {int} NOT NULL,
    copies_size {int} NOT NULL,
    -- The changes to `key_sizes`, as a JSON object.
    by_key TEXT NOT NULL
);

CREATE TABLE {p}controls (
    endpoint TEXT PRIMARY KEY,
    destination TEXT,
    refilled_at {int} NOT NULL DEFAULT 0,
    paused_at {int}
){clustered};

CREATE TABLE {p}refused (
    id {bytes} PRIMARY KEY,
    endpoint TEXT NOT NULL,
    key_id TEXT,
    sender_id TEXT,
    client {bytes} NOT NULL,
    peer TEXT,
    received_at {int} NOT NULL,
    size {int} NOT NULL,
    head {bytes} NOT NULL,
    body {bytes} NOT NULL
);
CREATE INDEX {p}refused_received_at ON {p}refused (received_at, endpoint, client, size, id);

-- What operators have done, for the log of every replica.
CREATE TABLE {p}actions (
    made_at {int} NOT NULL,
    id {int} NOT NULL,
    actor TEXT,
    action TEXT NOT NULL,
    deliveries {int} NOT NULL,
    selection TEXT NOT NULL,
    PRIMARY KEY (made_at, id)
){clustered};

-- The console's charts. `source` is `requests` or `attempts`, and `bar` counts from 1970.
CREATE TABLE {p}counts (
    span TEXT NOT NULL,
    bar {int} NOT NULL,
    source TEXT NOT NULL,
    route TEXT NOT NULL,
    served {int} NOT NULL,
    skipped {int} NOT NULL,
    refused {int} NOT NULL,
    failed {int} NOT NULL,
    PRIMARY KEY (span, bar, source, route)
){clustered};

-- The latest that any replica knows of a route's health and of its keys' use.
CREATE TABLE {p}last_seen (
    topic TEXT NOT NULL,
    route TEXT NOT NULL,
    name TEXT NOT NULL,
    seen_at {int} NOT NULL,
    note TEXT NOT NULL,
    PRIMARY KEY (topic, route, name)
){clustered};

{share_new_tables}
{close_tables}
INSERT INTO {p}migrations VALUES (3, 3);
