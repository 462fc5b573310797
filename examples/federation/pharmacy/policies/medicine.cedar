permit (principal, action == Action::"buy_medicine", resource)
when { principal.proven.containsAll(["adult", "card"]) && principal.proven.containsAny(["student", "staff"]) };
