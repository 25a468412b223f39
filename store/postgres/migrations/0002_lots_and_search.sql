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
