-- Describes a server, a source's slot and publication, and its tables, as one JSON object. It locks no table, since a
-- transaction that holds such a lock may be waiting for Attrium. catalog.rs fills in the words in braces.
WITH RECURSIVE wanted AS (
    SELECT place, (
        SELECT pg_class.oid FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
        WHERE relname = ANY (ARRAY[name, substr(name, strpos(name, '.') + 1)]::name[]) AND (
            nspname || '.' || relname = name
            OR (relname = name AND nspname = ANY (current_schemas(false)) AND nspname <> 'attrium'))
        ORDER BY array_position(current_schemas(false), nspname) LIMIT 1
    ) AS root
    FROM unnest({tables}) WITH ORDINALITY AS given (name, place)
), tree AS (
    SELECT DISTINCT root, root AS relation, ARRAY[root] AS path, '' AS link, true AS is_native FROM wanted
    UNION ALL
    SELECT root, inhrelid, path || inhrelid, link || ' ' || pg_inherits.xmin, is_native AND EXISTS (
        -- Attaching a table alters all its columns but the system's. So one that is inherited and was never altered
        -- shows that the table was made as a partition.
        SELECT FROM pg_attribute AS own JOIN pg_attribute AS system USING (attrelid)
        WHERE attrelid = inhrelid AND system.attnum = -1 AND own.attnum > 0 AND NOT own.attislocal
            AND own.xmin = system.xmin AND own.cmin = system.cmin)
    FROM tree JOIN pg_inherits ON inhparent = relation
), publication AS (
    SELECT xmin::text AS version, * FROM pg_publication WHERE pubname = {name}
), parts AS (
    SELECT root, jsonb_build_object(
        'oid', relation::bigint,
        'name', format('%s.%I', relnamespace::regnamespace, relname),
        'kind', relkind,
        'is_logged', relpersistence = 'p',
        'file', relfilenode::bigint,
        'link', link,
        'is_native', is_native,
        'has_full_identity', relreplident = 'f',
        'identity', (
            SELECT array_agg(attname ORDER BY array_position(indkey::int2[], attnum))
            FROM pg_index JOIN pg_attribute ON attrelid = indrelid AND attnum = ANY (indkey[0:indnkeyatts - 1])
            WHERE indrelid = relation AND indimmediate AND indisvalid
                AND CASE relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END),
        'column_versions', (
            SELECT jsonb_object_agg(attname, xmin::text) FROM pg_attribute WHERE attrelid = relation AND attnum > 0),
        'listings', (
            SELECT coalesce(jsonb_agg(listing ORDER BY listing), '[]') FROM (
                SELECT jsonb_build_object('oid', oid::bigint) FROM publication WHERE puballtables
                UNION ALL
                SELECT jsonb_build_object(
                    'oid', listed.oid::bigint,
                    'is_direct', prrelid = relation,
                    'has_row_filter', to_jsonb(listed) ->> 'prqual' IS NOT NULL,
                    'columns', (
                        SELECT array_agg(attname) FROM pg_attribute
                        WHERE attrelid = prrelid AND to_jsonb(listed) -> 'prattrs' @> to_jsonb(attnum)))
                FROM pg_publication_rel AS listed JOIN publication ON prpubid = publication.oid
                WHERE prrelid = ANY (path)
                {schema_listings}
            ) AS listings (listing))
    ) AS part
    FROM tree JOIN pg_class ON pg_class.oid = relation WHERE relkind <> 'p'
)
SELECT jsonb_build_object(
    'server', (extract(epoch FROM pg_postmaster_start_time()) * 1e6)::bigint,
    'version', current_setting('server_version_num')::int,
    'database', (SELECT oid::bigint FROM pg_database WHERE datname = current_database()),
    'is_standby', pg_is_in_recovery(),
    'wal_level', current_setting('wal_level'),
    'standby_names', current_setting('synchronous_standby_names'),
    'usual_commit', (SELECT reset_val FROM pg_settings WHERE name = 'synchronous_commit'),
    'max_slots', current_setting('max_replication_slots')::int,
    'other_slots', (SELECT count(*) FROM pg_replication_slots WHERE slot_name <> {name} AND NOT temporary),
    'has_store', EXISTS (
        SELECT FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
        WHERE relname = 'entity_rows' AND nspname = 'attrium'),
    'role', quote_ident(current_user),
    'barred_marker_function', (
        SELECT oid::regprocedure FROM pg_proc
        WHERE proname = 'pg_logical_emit_message' AND proargtypes[2] = 'text'::regtype
            AND NOT has_function_privilege(oid, 'EXECUTE') LIMIT 1),
    'may_create', has_database_privilege(current_database(), 'CREATE'),
    'publication', (
        SELECT jsonb_build_object(
            'oid', oid::bigint,
            'version', version,
            'is_owned', pg_has_role(pubowner, 'USAGE'),
            'has_all_changes', pubinsert AND pubupdate AND pubdelete AND pubtruncate,
            'other_tables', ARRAY(
                SELECT prrelid::regclass::text FROM pg_publication_rel
                WHERE prpubid = publication.oid AND NOT EXISTS (SELECT FROM tree WHERE relation = prrelid)),
            'is_via_root', pubviaroot)
        FROM publication),
    'tables', (
        SELECT jsonb_agg((
            SELECT jsonb_build_object(
                'oid', root::bigint,
                'name', format('%s.%I', relnamespace::regnamespace, relname),
                'schema', relnamespace::regnamespace,
                'kind', relkind,
                'is_partition', relispartition,
                'is_owned', pg_has_role(relowner, 'USAGE'),
                'may_use_schema', has_schema_privilege(relnamespace, 'USAGE'),
                'hides_rows', row_security_active(root),
                'primary_key', (
                    SELECT array_agg(attname ORDER BY array_position(indkey::int2[], attnum))
                    FROM pg_index JOIN pg_attribute ON attrelid = indrelid AND attnum = ANY (indkey[0:indnkeyatts - 1])
                    WHERE indrelid = root AND indisprimary AND indimmediate),
                'unique_keys', (
                    SELECT coalesce(jsonb_agg(ARRAY(
                        SELECT attname FROM pg_attribute WHERE attrelid = root AND attnum = ANY (indkey[0:indnkeyatts - 1])
                    )), '[]')
                    FROM pg_index WHERE indrelid = root AND indisunique AND indisvalid AND indexprs IS NULL),
                'foreign_keys', (
                    SELECT coalesce(jsonb_agg(jsonb_build_object(
                        'table', confrelid::bigint,
                        'columns', (
                            SELECT jsonb_object_agg(own.attname, other.attname)
                            FROM unnest(conkey, confkey) AS pair (own, other)
                            JOIN pg_attribute AS own ON own.attrelid = conrelid AND own.attnum = pair.own
                            JOIN pg_attribute AS other ON other.attrelid = confrelid AND other.attnum = pair.other)
                    )), '[]')
                    FROM pg_constraint WHERE conrelid = root AND contype = 'f'),
                'columns', (
                    SELECT coalesce(jsonb_object_agg(attname, jsonb_build_object(
                        'number', attnum,
                        'type_oid', atttypid::bigint,
                        'is_generated', attgenerated <> '',
                        'is_inexact', base.oid::regtype::text ~ '(^|[.])citext$'
                            OR EXISTS (SELECT FROM pg_collation WHERE oid = attcollation AND NOT collisdeterministic),
                        'may_read', has_column_privilege(root, attnum, 'SELECT'),
                        'base_oid', base.oid::bigint,
                        'arrays', base.arrays,
                        'labels', (SELECT jsonb_object_agg(oid, enumlabel) FROM pg_enum WHERE enumtypid = base.oid)
                    )), '{}')
                    FROM pg_attribute, LATERAL (
                        -- The type beneath all domains and arrays.
                        WITH RECURSIVE layers (oid, arrays, depth) AS (
                            SELECT atttypid, 0, 0
                            UNION ALL
                            SELECT CASE typtype WHEN 'd' THEN typbasetype ELSE typelem END,
                                arrays + (typtype <> 'd')::int, depth + 1
                            FROM layers JOIN pg_type USING (oid)
                            WHERE typtype = 'd' OR (typinput = 'array_in'::regproc AND typdelim = ','))
                        SELECT * FROM layers ORDER BY depth DESC LIMIT 1
                    ) AS base
                    WHERE attrelid = root AND attnum > 0 AND NOT attisdropped),
                'parts', (SELECT coalesce(jsonb_agg(part), '[]') FROM parts WHERE parts.root = wanted.root))
            FROM pg_class WHERE pg_class.oid = root
        ) ORDER BY place)
        FROM wanted)
)
