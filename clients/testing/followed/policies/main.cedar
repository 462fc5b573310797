permit (principal, action, resource);

forbid (principal, action, resource)
when { principal has suspended && principal.suspended };
