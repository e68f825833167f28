-- Lets a transaction under any role mark a delivery done. Only the attempt that is running knows the
-- worker's random id, so nobody else can.
DO $mark$
BEGIN
    EXECUTE format($create$
        CREATE OR REPLACE FUNCTION %1$s.{p}mark_done(bigint, bigint, bigint) RETURNS void
        LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $body$
        BEGIN
            INSERT INTO %1$s.{p}marks SELECT seq, replays FROM %1$s.{p}queue
            WHERE seq = $1 AND worker = $2 AND attempts = $3 AND state = 0;
            IF NOT FOUND THEN
                RAISE not_null_violation USING MESSAGE = 'the delivery is no longer this attempt''s';
            END IF;
        END
        $body$;
        GRANT EXECUTE ON FUNCTION %1$s.{p}mark_done TO PUBLIC
    $create$, (SELECT relnamespace::regnamespace FROM pg_class WHERE oid = '{p}marks'::regclass));
END
$mark$;
