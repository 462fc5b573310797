permit (principal, action == Action::"book_checkup", resource)
when { principal.proven.contains("over_25") && principal.proven.containsAny(["student", "staff"]) };
