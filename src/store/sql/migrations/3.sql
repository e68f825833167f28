{close_tables}
INSERT INTO {p}migrations VALUES (3, 1);
