ALTER TABLE certificates
    ADD COLUMN lot text COLLATE "C",
    ADD COLUMN note text,
    ADD COLUMN requested_validity bigint NOT NULL DEFAULT 0;

-- The search index is dlmsca's own, and is the same in a store file. It gives
-- any combination of filters in the order of IDs, which no B-tree can.
-- Its rows are kept whole and uncompressed, because each is read in one piece.
CREATE TABLE search_chunks (
    start    bigint,
    size     bigint,
    chunk    bigint,
    content  bytea,
    checksum bigint NOT NULL,
    PRIMARY KEY (start, size, chunk)
) WITH (toast_tuple_target = 8160);
ALTER TABLE search_chunks ALTER content SET STORAGE EXTERNAL;

CREATE TABLE search_states (
    span     bigint PRIMARY KEY,
    pending  bytea,
    on_hold  bytea,
    revoked  bytea,
    checksum bigint NOT NULL
);

-- PostgreSQL keeps the plan of a plain statement, but plans an EXECUTE on every
-- call. The schema is looked up at each call, because it may be renamed. The SET
-- clause restores the caller's search path afterwards.
CREATE OR REPLACE FUNCTION hold_keys() RETURNS trigger LANGUAGE plpgsql SET search_path = '' AS $$
BEGIN
    PERFORM set_config('search_path', quote_ident(TG_TABLE_SCHEMA) || ', pg_temp', true);
    INSERT INTO key_holders
    SELECT DISTINCT key_fingerprint, title, coalesce(profile, '') FROM added a
    WHERE NOT adopted AND title IS NOT NULL AND key_fingerprint IS NOT NULL
      AND (title, coalesce(profile, '')) IS DISTINCT FROM
          (SELECT (h.title, h.profile) FROM key_holders h WHERE h.key_fingerprint = a.key_fingerprint);
    RETURN NULL;
END $$;
