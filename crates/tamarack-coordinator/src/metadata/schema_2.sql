-- Takes a database from format 1 to format 2, as one transaction, and leaves any other alone.
--
-- A coordinator looks at the format only when it connects. One that knows only format 1 may have its
-- connections open, or a commit waiting for the lock below, so the names that it uses must go.
DO $raise$
BEGIN
    -- Every coordinator waits while the table is wanted, so give up soon if a backup holds it.
    SET LOCAL lock_timeout = '5s';
    PERFORM FROM tamarack_state WHERE format = 1 FOR UPDATE;
    IF NOT FOUND THEN RETURN; END IF;

    -- A coordinator that froze in the middle of a long answer would hold the table until it thawed.
    PERFORM pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE datname = current_database() AND usename = current_user AND application_name = 'tamarack'
        AND wait_event = 'ClientWrite' AND query_start < clock_timestamp() - interval '2s';

    ALTER TABLE tamarack_records RENAME TO tamarack_records_v2;
    ALTER FUNCTION tamarack_commit_v1 RENAME TO tamarack_commit_v2;
    -- A function's body is text, which does not follow a table to its new name.
    EXECUTE replace(pg_get_functiondef('tamarack_commit_v2'::regproc), 'tamarack_records', 'tamarack_records_v2');
    UPDATE tamarack_state SET format = 2;
END
$raise$;
