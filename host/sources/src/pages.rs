//! Reads all the changes in a temporary table, a page at a time.

use attrium_authority::errors::no_room;
use attrium_model::EntityKey;
use attrium_store::{Scratch, ScratchRow};
use attrium_transport::Error;

pub struct Pages<'a> {
    scratch: &'a mut Scratch,
    after: EntityKey,
}

impl<'a> Pages<'a> {
    pub fn of(scratch: &'a mut Scratch) -> Self {
        Self { scratch, after: EntityKey::new("", "") }
    }

    pub async fn next(&mut self) -> Result<Option<Vec<ScratchRow>>, Error> {
        let page = self.scratch.changes_after(&self.after).await.map_err(no_room)?;
        let Some(last) = page.last() else { return Ok(None) };
        self.after = last.key.clone();
        Ok(Some(page))
    }
}
