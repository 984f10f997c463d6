-- Makes the tables, or brings those of format 1 or 2 up to date. It runs as one transaction, and the lock lets
-- several coordinators start at once.
SELECT pg_advisory_xact_lock(hashtext('tamarack schema'));

CREATE TABLE IF NOT EXISTS tamarack_records (key bytea PRIMARY KEY, value bytea NOT NULL);
CREATE TABLE IF NOT EXISTS tamarack_state (format integer NOT NULL, position bigint NOT NULL);
INSERT INTO tamarack_state SELECT 3, 0 WHERE NOT EXISTS (SELECT FROM tamarack_state);

-- The records of an earlier format are converted afterwards, a page at a time. This row holds the last key that has
-- been, and no coordinator serves while it is there.
INSERT INTO tamarack_records SELECT 'Cmigrating', '' FROM tamarack_state WHERE format < 3;

-- An earlier release looks at the format only when it connects. One of its coordinators may be frozen with its
-- connections open, so the function through which it commits must go.
UPDATE tamarack_state SET format = 3 WHERE format < 3;
DROP FUNCTION IF EXISTS tamarack_commit_v1, tamarack_commit_v2;
DELETE FROM tamarack_records WHERE key = 'Cformat';

-- Runs a batch of transactions. Each is its checks, then its writes, then an 'end' whose amount
-- says whether it advances the position.
CREATE OR REPLACE FUNCTION tamarack_commit_v3(
    steps text[], keys bytea[], vals bytea[], amounts bigint[], OUT applied boolean[], OUT reached bigint
) LANGUAGE plpgsql AS $$
DECLARE
    s record;
    holds boolean := true;
    advance bigint := 0;
    total bigint;
BEGIN
    -- This row lock puts all coordinators' batches in one order.
    SELECT position INTO reached FROM tamarack_state FOR UPDATE;
    -- A dump of an earlier format may have been restored under this connection. The error makes its coordinator connect
    -- again, and convert the records before it adds any of its own.
    IF EXISTS (SELECT FROM tamarack_state WHERE format < 3) OR EXISTS (SELECT FROM tamarack_records WHERE key = 'Cmigrating') THEN
        RAISE EXCEPTION 'its records have an earlier format, and are about to be converted';
    END IF;
    applied := '{}';
    FOR s IN SELECT * FROM unnest(steps, keys, vals, amounts) AS t (step, key, value, amount) LOOP
        IF s.step = 'end' THEN
            applied := applied || holds;
            IF holds THEN advance := greatest(advance, s.amount); END IF;
            holds := true;
        ELSIF NOT holds THEN
            CONTINUE;
        ELSIF s.step = 'check' THEN
            holds := (SELECT value FROM tamarack_records WHERE key = s.key) IS NOT DISTINCT FROM s.value;
        ELSE
            IF s.step = 'add' THEN
                -- A number is a version byte and eight big-endian bytes.
                total := s.amount + coalesce((
                    SELECT ('x' || encode(substring(value FROM 2), 'hex'))::bit(64)::bigint
                    FROM tamarack_records WHERE key = s.key), 0);
                s.value := CASE WHEN total <> 0 THEN '\x01'::bytea || int8send(total) END;
            END IF;
            IF s.value IS NULL THEN
                DELETE FROM tamarack_records WHERE key = s.key;
            ELSE
                INSERT INTO tamarack_records VALUES (s.key, s.value)
                ON CONFLICT (key) DO UPDATE SET value = excluded.value;
            END IF;
        END IF;
    END LOOP;
    IF advance > 0 THEN
        UPDATE tamarack_state SET position = position + 1 RETURNING position INTO reached;
    END IF;
END
$$;
