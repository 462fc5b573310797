//! Adds the handling of Attrium's own types to the layout that the settings give.

use std::time::Duration;

use attrium_coherence::Layout;

#[derive(Clone)]
pub struct ReservedLayout {
    pub scim_user_type: String,
    pub has_sources: bool,
    /// The type of each origin's answers, and the type whose attributes those are.
    pub origins: Vec<(String, String)>,
    pub policies_max_stale: Duration,
}

impl ReservedLayout {
    pub fn add_to(&self, mut layout: Layout) -> Layout {
        layout.place_reserved_types(&self.scim_user_type);
        for (answers, owner) in &self.origins {
            layout.limit_blanket(answers, owner);
        }
        if self.has_sources {
            layout.place_sources();
        }
        layout.place_policies(self.policies_max_stale);
        layout
    }
}
