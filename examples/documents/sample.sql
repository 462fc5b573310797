-- Two tenants and their people. The tour makes the folders, documents and shares through the service.
INSERT INTO tenants (id) VALUES ('acme'), ('globex');

INSERT INTO roles (tenant_id, name) VALUES ('acme', 'admin'), ('globex', 'boss');

INSERT INTO role_permissions (role_id, permission)
    SELECT id, 'administer' FROM roles WHERE name = 'admin'
    UNION ALL
    SELECT id, unnest(ARRAY['view', 'edit', 'share', 'administer']) FROM roles WHERE name = 'boss';

INSERT INTO users (id, tenant_id, role_id) VALUES
    ('ann', 'acme', (SELECT id FROM roles WHERE name = 'admin')),
    ('bo', 'acme', NULL),
    ('cy', 'acme', NULL),
    ('di', 'acme', NULL),
    ('gus', 'globex', (SELECT id FROM roles WHERE name = 'boss'));

INSERT INTO teams (id, tenant_id) VALUES ('design', 'acme');

INSERT INTO team_members (team_id, user_id) VALUES ('design', 'bo');
