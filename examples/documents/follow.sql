-- What Attrium's role needs besides REPLICATION. It owns no table, so the owner makes the publication.
GRANT SELECT
    ON tenants, users, teams, team_members, roles, role_permissions, folders, documents, shares
    TO attrium;

CREATE PUBLICATION attrium_app
    FOR TABLE tenants, users, teams, team_members, roles, role_permissions, folders, documents, shares;
