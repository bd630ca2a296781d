-- Version 2 of the schema: what a database needs that an application uses too.
--
-- Every table has a primary key, without which a publication forbids updates and deletions.
--
-- While any session holds an old snapshot, no former version of a row can be removed, and a look-up by a
-- fixed key walks them all. So each row that changes with every commit has a growing number in its key, and
-- is found as the one with the highest.

ALTER TABLE schema_version ADD PRIMARY KEY (version);
ALTER TABLE registry ADD PRIMARY KEY (version);
ALTER TABLE messages ADD id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY;

ALTER TABLE head ADD PRIMARY KEY (version), RESET (fillfactor, vacuum_truncate);
ALTER TABLE upkeep ADD version bigint PRIMARY KEY DEFAULT 0, RESET (fillfactor, vacuum_truncate);

-- Still one row for each queue.
ALTER TABLE arrivals DROP CONSTRAINT arrivals_pkey, ADD PRIMARY KEY (queue, version), RESET (fillfactor);
-- For polls. The condition always holds, and keeps the planner from using this to find one queue's row.
CREATE INDEX ON arrivals (version) WHERE version > 0;

-- What changes with a queue's entries, under the lock of its row in `queues`. A queue at revision 0 has no row.
CREATE TABLE queue_counts (
    queue bigint NOT NULL,
    -- Grows by a random step with each change (edit.rs).
    revision bigint NOT NULL,
    -- turns.rs
    key_order smallint NOT NULL DEFAULT 0,
    turns_given_to bigint NOT NULL DEFAULT 0,
    held bigint NOT NULL DEFAULT 0,
    bytes bigint NOT NULL DEFAULT 0,
    blocked bigint NOT NULL DEFAULT 0,
    retrying bigint NOT NULL DEFAULT 0,
    dead bigint NOT NULL DEFAULT 0,
    delivered bigint NOT NULL DEFAULT 0,
    failed_requests bigint NOT NULL DEFAULT 0,
    died bigint NOT NULL DEFAULT 0,
    PRIMARY KEY (queue, revision)
) WITH (autovacuum_vacuum_scale_factor = 0.02, autovacuum_vacuum_threshold = 1000,
    autovacuum_vacuum_cost_delay = 0, vacuum_truncate = false);
INSERT INTO queue_counts
    SELECT id, revision, key_order, turns_given_to, held, bytes, blocked, retrying, dead FROM queues WHERE revision <> 0;
ALTER TABLE queues DROP revision, DROP key_order, DROP turns_given_to,
    DROP held, DROP bytes, DROP blocked, DROP retrying, DROP dead;

-- Each queue, with its counts in the three tables added up.
CREATE VIEW queue_states AS
SELECT id, name, tenant, owner, epoch, unowned_since, removed_at, health, salt, adopted_version,
    coalesce(arrived.version, 0) AS arrivals_version,
    coalesce(counts.revision, 0) AS revision,
    coalesce(counts.key_order, 0::int2) AS key_order,
    coalesce(counts.turns_given_to, 0) AS turns_given_to,
    coalesce(counts.held, 0) + coalesce(arrived.events, 0) AS held,
    coalesce(counts.bytes, 0) + coalesce(arrived.bytes, 0) AS bytes,
    coalesce(counts.blocked, 0) AS blocked,
    coalesce(counts.retrying, 0) AS retrying,
    coalesce(counts.dead, 0) AS dead,
    queues.queued + coalesce(arrived.events, 0) AS queued,
    queues.skipped + coalesce(arrived.skipped, 0) AS skipped,
    queues.delivered + coalesce(counts.delivered, 0) AS delivered,
    queues.failed_requests + coalesce(counts.failed_requests, 0) AS failed_requests,
    queues.died + coalesce(counts.died, 0) AS died
FROM queues
LEFT JOIN LATERAL (SELECT * FROM queue_counts WHERE queue = id ORDER BY revision DESC LIMIT 1) counts ON true
LEFT JOIN LATERAL (SELECT * FROM arrivals WHERE queue = id ORDER BY version DESC LIMIT 1) arrived ON true;

-- The registry's records of every kind. `registry` keeps only the version of the last change.
CREATE TABLE records (
    kind text NOT NULL,
    name text NOT NULL,
    -- An endpoint's has its secrets. NULL after a deletion, until every node has applied that.
    value text,
    -- Unix milliseconds.
    created_at bigint,
    updated_at bigint,
    -- The registry's, at the record's last change.
    version bigint NOT NULL,
    -- The node that is to take an endpoint's queue at once.
    first_owner bigint,
    PRIMARY KEY (kind, name)
);
CREATE INDEX ON records (version);
INSERT INTO records (kind, name, value, version)
    SELECT 'endpoint', name, keys, version FROM registrations WHERE keys IS NOT NULL
    UNION ALL SELECT 'revocation', tenant_hash, encode(nonce, 'hex'), version FROM revocations
    UNION ALL SELECT 'portal_key', 'key', encode(portal_key, 'hex'), version FROM registry WHERE portal_key IS NOT NULL;
DROP TABLE registrations, revocations;
ALTER TABLE registry DROP portal_key;

-- The responses to requests that had an Idempotency-Key.
CREATE TABLE responses (
    -- Empty for the operator.
    tenant_hash text NOT NULL,
    key text NOT NULL,
    value text NOT NULL,
    expires_at timestamptz NOT NULL,
    PRIMARY KEY (tenant_hash, key)
);
CREATE INDEX ON responses (expires_at);
