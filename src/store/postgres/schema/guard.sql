-- Runs after every migration. It lets a transaction write only if that has named the schema's version, so that
-- a node of an older release writes nothing, even one that was running or frozen during the migration.
--
-- The outbox is left out: applications write to it, and a node changes it only together with `head`, or
-- to reject a row. `schema_version` is for whoever migrates.

CREATE OR REPLACE FUNCTION refuse_other_versions() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE 'the schema "%" is at version %, and only a hookspool that knows this version may write to it; upgrade this node',
        TG_TABLE_SCHEMA, TG_ARGV[0]
        USING ERRCODE = 'object_not_in_prerequisite_state',
            HINT = format('For a change by hand, SET hookspool.schema_version = %s first.', TG_ARGV[0]);
END
$$;

DO $$
DECLARE
    known text := (SELECT version FROM schema_version);
    name text;
BEGIN
    FOREACH name IN ARRAY '{head,upkeep,events,ids,queues,queue_counts,arrivals,entries,turns,holders,released,settled,
        attempts,imports,nodes,node_endpoints,registry,records,responses,expiring,messages}'::text[]
    LOOP
        EXECUTE format('DROP TRIGGER IF EXISTS version_guard ON %I', name);
        EXECUTE format(
            'CREATE TRIGGER version_guard BEFORE INSERT OR UPDATE OR DELETE ON %I FOR EACH STATEMENT
                WHEN (current_setting(''hookspool.schema_version'', true) IS DISTINCT FROM %L)
                EXECUTE FUNCTION refuse_other_versions(%L)', name, known, known);
    END LOOP;
END
$$;
