//! Joins the files `data.json` and `data.yaml` into one document, as an OPA bundle does.

use attrium_sdk::policy::{File, Problem, Span};
use regorus::Value;

use crate::program::name_of;

/// The name under which the host gives a bundle's `.manifest`. It marks the folder at which `data` begins.
const MANIFEST: &str = "opa.manifest";

pub fn read(files: &[File]) -> Result<Value, Vec<Problem>> {
    let roots = Vec::from_iter(files.iter().filter_map(|file| file.name.strip_suffix(MANIFEST)));
    let mut data = Value::new_object();
    let mut problems = Vec::new();
    for file in files {
        if let Err(problem) = add(&mut data, file, &roots) {
            problems.push(problem);
        }
    }
    if problems.is_empty() { Ok(data) } else { Err(problems) }
}

fn add(data: &mut Value, file: &File, roots: &[&str]) -> Result<(), Problem> {
    let root = roots.iter().filter(|root| file.name.starts_with(**root)).max_by_key(|root| root.len());
    let within_root = root.and_then(|root| file.name.strip_prefix(root)).unwrap_or(&file.name);
    let mut folders = Vec::from_iter(within_root.split('/'));
    let mut document = match &*folders.pop().unwrap_or_default().to_ascii_lowercase() {
        "data.json" => read_json(file)?,
        // OPA reads it as null. But a failed export leaves such a file, in place of a list that may deny.
        "data.yaml" | "data.yml" if file.text.trim().is_empty() => {
            return Err(problem(file, 0, "this data file is empty; write `{}` in it, or remove it".into()));
        }
        "data.yaml" | "data.yml" => attrium_rego_builtins::parse_yaml(&file.text)
            .map_err(|cause| problem(file, 0, format!("this is not valid YAML: {cause}")))?,
        _ => return Ok(()),
    };
    if folders.is_empty() && document.as_object().is_err() {
        return Err(problem(file, 0, "a data file at the top must hold an object".into()));
    }
    for folder in folders.into_iter().rev() {
        document = Value::from(std::collections::BTreeMap::from([(Value::from(folder), document)]));
    }
    let mut path = Vec::new();
    if merge(data, &document, &mut path) {
        Ok(())
    } else {
        Err(problem(file, 0, format!("another data file also has `{}`", name_of(&path))))
    }
}

fn read_json(file: &File) -> Result<Value, Problem> {
    if let Err(error) = serde_json::from_str::<serde::de::IgnoredAny>(&file.text) {
        let above: usize =
            file.text.split_inclusive('\n').take(error.line().saturating_sub(1)).map(str::len).sum();
        return Err(problem(
            file,
            above + error.column().saturating_sub(1),
            format!("this is not valid JSON: {error}"),
        ));
    }
    Value::from_json_str(&file.text).map_err(|error| problem(file, 0, error.to_string()))
}

/// Adds one object's members to another. If both have a value that is no object, it returns false with `path` at that.
fn merge(into: &mut Value, more: &Value, path: &mut Vec<Value>) -> bool {
    let (Ok(members), Ok(more)) = (into.as_object_mut(), more.as_object()) else { return false };
    for (key, value) in more.iter() {
        let Some(old) = members.get_mut(key) else {
            members.insert(key.clone(), value.clone());
            continue;
        };
        path.push(key.clone());
        if !merge(old, value, path) {
            return false;
        }
        path.pop();
    }
    true
}

fn problem(file: &File, offset: usize, message: String) -> Problem {
    Problem {
        message,
        help: None,
        span: Some(Span { file: file.name.clone(), offset: offset as u32, length: 1 }),
    }
}
