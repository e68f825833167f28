-- A role that may fill the queue is the store's, and gets the same rights on the new tables.
DO $share$
DECLARE
    given record;
BEGIN
    FOR given IN
        SELECT rolname, string_agg(privilege_type, ', ') AS rights
        FROM pg_class c CROSS JOIN aclexplode(c.relacl) JOIN pg_roles r ON r.oid = grantee
        WHERE c.oid = '{p}queue'::regclass
        GROUP BY rolname HAVING bool_or(privilege_type = 'INSERT')
    LOOP
        EXECUTE format('GRANT %s ON {p}receipts, {p}finished, {p}marks, {p}workers, '
            '{p}size_changes, {p}controls, {p}refused, {p}key_sizes, {p}actions, '
            '{p}counts, {p}last_seen TO %I',
            given.rights, given.rolname);
    END LOOP;
END
$share$;
