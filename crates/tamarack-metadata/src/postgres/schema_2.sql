-- Takes a database from format 1 to format 2, as one transaction, and leaves any other alone.
--
-- A coordinator looks at the format only when it connects. One that knows only format 1 may be frozen
-- with its connections open, so the function through which it commits must go.
DO $raise$
BEGIN
    PERFORM FROM tamarack_state WHERE format = 1 FOR UPDATE;
    IF FOUND THEN
        ALTER FUNCTION tamarack_commit_v1 RENAME TO tamarack_commit_v2;
        UPDATE tamarack_state SET format = 2;
    END IF;
END
$raise$;
