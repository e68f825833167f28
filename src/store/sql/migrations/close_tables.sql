-- Takes back the rights that other roles have only through ALTER DEFAULT PRIVILEGES.
DO $close$
DECLARE
    given record;
BEGIN
    FOR given IN
        SELECT c.oid::regclass AS name, c.relowner AS owner, held.grantee, r.rolname, held.rights,
            by_default.rights AS default_rights,
            -- These stand for whoever calls a database's HTTP API, and 0 is PUBLIC.
            held.grantee = 0 OR r.rolname IN ('anon', 'authenticated', 'web_anon') AS is_anyone
        FROM pg_class c
        CROSS JOIN LATERAL (
            SELECT grantee, array_agg(privilege_type) AS rights FROM aclexplode(c.relacl)
            WHERE grantee <> c.relowner GROUP BY grantee
        ) held
        CROSS JOIN LATERAL (
            SELECT array_agg(a.privilege_type) AS rights
            FROM pg_default_acl d CROSS JOIN aclexplode(d.defaclacl) a
            WHERE d.defaclrole = c.relowner AND d.defaclobjtype = 'r'
                AND d.defaclnamespace IN (0, c.relnamespace) AND a.grantee = held.grantee
        ) by_default
        LEFT JOIN pg_roles r ON r.oid = held.grantee
        WHERE c.oid IN (
            SELECT to_regclass('{p}' || name) FROM unnest(ARRAY['migrations', 'records', 'shares',
                'endpoints', 'deliveries', 'queue', 'attempts', 'keys', 'secrets', 'master_keys',
                'receipts', 'finished', 'marks', 'workers', 'size_changes', 'controls', 'refused',
                'key_sizes', 'actions', 'counts', 'last_seen']) name
        ) AND held.rights <@ by_default.rights
    LOOP
        IF NOT given.is_anyone THEN
            -- Someone has chosen these rights.
            CONTINUE WHEN NOT given.rights @> given.default_rights;
            -- The store's own role may have its rights in this way, if another role owns the tables.
            CONTINUE WHEN 'INSERT' = ANY (given.rights) AND EXISTS (
                SELECT FROM pg_roles login
                WHERE login.rolcanlogin AND ({by_hand} OR login.rolname = current_user)
                    AND pg_has_role(login.oid, given.grantee, 'USAGE')
                    AND NOT pg_has_role(login.oid, given.owner, 'USAGE')
            );
        END IF;
        IF NOT pg_has_role(given.owner, 'USAGE') THEN
            RAISE 'the table % is open to %: its owner must apply migration 3',
                given.name, coalesce(given.rolname, 'PUBLIC');
        END IF;
        EXECUTE format('REVOKE ALL ON %s FROM %s CASCADE',
            given.name, coalesce(quote_ident(given.rolname), 'PUBLIC'));
    END LOOP;
    -- Restoring a dump makes the tables anew, with the default rights and with other numbers.
    IF (
        SELECT pg_has_role(relowner, 'USAGE') FROM pg_class WHERE oid = '{p}migrations'::regclass
    ) THEN
        EXECUTE format('COMMENT ON TABLE {p}migrations IS %L',
            concat_ws(' ', 'closed', '{p}migrations'::regclass::oid, '{by_hand}'));
    END IF;
END
$close$;
