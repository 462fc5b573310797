// A loan to open a practice needs a degree and a licence, of accounts that are surely one person's.
permit (principal, action == Action::"borrow", resource)
when {
    principal.proven.containsAll(["doctor", "licensed"]) &&
    principal has linked &&
    principal.linked.assurance >= 3
};
