//! Keeps an import's entities in a temporary file, until the log and the sidecars have been told of them.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};
use std::path::Path;

use attrium_model::{Attributes, Entity, EntityKey};

/// Each line of the file has a key as JSON, a tab, and the properties as JSON.
pub struct Spill {
    file: File,
    version: u64,
}

impl Spill {
    pub fn create(folder: &Path, version: u64) -> io::Result<Self> {
        Ok(Self { file: tempfile::tempfile_in(folder)?, version })
    }

    /// The version that all the entities have.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Adds entities. Nothing stays buffered, so a full disk shows here, before the transaction is committed.
    pub fn append(&mut self, rows: &[(&EntityKey, String)]) -> io::Result<()> {
        let mut file = BufWriter::with_capacity(1 << 16, &self.file);
        for (key, properties) in rows {
            writeln!(file, "{}\t{properties}", serde_json::json!(key))?;
        }
        file.flush()
    }

    /// Passes each wanted entity to `take`. The others' properties are not parsed.
    pub fn read_back(
        &mut self,
        is_wanted: impl Fn(&EntityKey) -> bool,
        take: impl Fn(Entity),
    ) -> io::Result<()> {
        self.file.rewind()?;
        for line in BufReader::new(&self.file).lines() {
            let line = line?;
            let (key, properties) = line.split_once('\t').unwrap_or_default();
            let key: EntityKey = serde_json::from_str(key)?;
            if is_wanted(&key) {
                let attributes = Attributes::from_json(properties).map_err(io::Error::other)?;
                take(Entity { key, version: self.version, attributes });
            }
        }
        Ok(())
    }
}
