//! What a project's Cedar files say of its data.

use std::path::PathBuf;

use attrium_decision::PolicyFiles;
use attrium_model::survey::{ExpectedKind, Finding, Mention};
use attrium_model::{Problem, Schema};
use attrium_runtime::{CEDAR, File, Runtime};

/// The files as they were when they were read. All its methods block.
#[derive(Clone)]
pub struct CedarFiles {
    folder: PathBuf,
    files: Vec<File>,
    runtime: Runtime,
}

impl CedarFiles {
    pub fn read(folder: PathBuf, files: &PolicyFiles, runtime: Runtime) -> Result<Self, Problem> {
        Ok(Self { folder, files: files.read_language(&CEDAR)?, runtime })
    }

    pub fn are_same_as(&self, other: &Self) -> bool {
        self.files.iter().map(|file| &file.text).eq(other.files.iter().map(|file| &file.text))
    }

    pub fn schema(&self) -> Result<Option<Schema>, Problem> {
        // Most projects have no schema, and are spared compiling the reader.
        let is_policy = |file: &File| file.name.to_ascii_lowercase().ends_with(".cedar");
        if self.files.iter().all(is_policy) {
            return Ok(None);
        }
        self.runtime.read_schema(&self.folder, &self.files)
    }

    pub fn survey(&self) -> Result<Vec<Finding>, Problem> {
        if self.files.is_empty() {
            Ok(Vec::new())
        } else {
            self.runtime.survey_rules(&self.folder, &self.files)
        }
    }

    /// The kinds of value that the schema declares, or with no schema, that the rules use.
    pub fn expected_kinds(&self) -> Result<Vec<ExpectedKind>, Problem> {
        if let Some(schema) = self.schema()? {
            return Ok(schema.expected_kinds());
        }
        let expected = |finding: Finding| match finding.mention {
            Mention::Read { r#type, name, used_as: Some(kind) } => Some(ExpectedKind { r#type, name, kind }),
            _ => None,
        };
        Ok(self.survey()?.into_iter().filter_map(expected).collect())
    }

    /// A problem at the place of a finding.
    pub fn problem_at(&self, finding: &Finding, cause: impl std::fmt::Display) -> Problem {
        let text = self.files.iter().find(|file| file.name == finding.file).map_or("", |file| &file.text);
        Problem::at(
            &self.folder.join(&finding.file),
            text,
            finding.offset..finding.offset + finding.length,
            cause,
        )
    }
}
