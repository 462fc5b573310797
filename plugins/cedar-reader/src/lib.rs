//! Describes Cedar's files to the host: the schema, which writes and data are checked against, and the names that the
//! rules use, which `attrium check` looks for in the data.
//!
//! It is a component because the host cannot link cedar-policy: that turns on serde_json's `preserve_order`, and the
//! store's one spelling of each value rests on sorted keys.

mod guards;
mod schema;
mod survey;

use attrium_cedar_source::{Source, read_policies, read_schema};

use survey::Survey;

wit_bindgen::generate!({ path: "src/reader.wit", world: "reader" });

pub struct Reader;

impl Guest for Reader {
    fn read_schema(files: Vec<File>) -> Result<Option<String>, Problem> {
        let schemas = Vec::from_iter(sources(&files).filter(|source| source.is_schema()));
        let schema = read_schema(&schemas, &mut Vec::new()).map_err(for_host)?;
        Ok(schema.map(|schema| schema::describe(&schema).to_string()))
    }

    fn survey_rules(files: Vec<File>) -> String {
        // With a schema, Cedar's validator refuses an unguarded read of what may be absent.
        let mut survey = Survey::new(!sources(&files).any(Source::is_schema));
        for source in sources(&files).filter(|source| !source.is_schema()) {
            for named in read_policies(source).unwrap_or_default() {
                survey.add(source.name, &named.policy);
            }
        }
        survey.into_json().to_string()
    }
}

fn sources(files: &[File]) -> impl Iterator<Item = Source<'_>> {
    files.iter().map(|file| Source::new(&file.name, &file.text))
}

fn for_host(
    attrium_cedar_source::Problem { message, help, file, offset, length }: attrium_cedar_source::Problem,
) -> Problem {
    Problem { message, help, file, offset, length }
}

// In a native build the exports would be C symbols, and could take the place of the C library's.
#[cfg(target_family = "wasm")]
export!(Reader);

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn file(name: &str, text: &str) -> Vec<File> {
        vec![File { name: name.into(), text: text.into() }]
    }

    /// What the survey of some rules says, each mention as the values of its members.
    fn mentions(kind: &str, rules: &str) -> Vec<String> {
        let all: Vec<Value> = serde_json::from_str(&Reader::survey_rules(file("a.cedar", rules))).unwrap();
        let words = |mention: &Value| {
            let members = mention["mention"][kind].as_object()?.values();
            Some(Vec::from_iter(members.filter_map(Value::as_str)).join(" "))
        };
        all.iter().filter_map(words).collect()
    }

    #[test]
    fn a_read_in_a_forbid_needs_a_guard_on_every_way_to_it() {
        for (condition, unguarded) in [
            ("principal has a && principal.a", vec![]),
            ("!(principal has a) || principal.a", vec![]),
            ("if principal has a then principal.a else false", vec![]),
            ("principal has a.b && principal.a.b", vec![]),
            ("principal has a && principal.a has b && principal.a.b", vec![]),
            (r#"principal.hasTag("t") && principal.getTag("t")"#, vec![]),
            (r#"principal.id == "a" && context.request.method == "GET""#, vec![]),
            ("principal has a || principal.a", vec!["principal.a"]),
            ("resource has a && principal.a", vec!["principal.a"]),
            ("principal has a && principal.a.b", vec!["principal.a.b"]),
            ("(principal has a || principal has b) && principal.a", vec!["principal.a"]),
            ("if principal has a then true else principal.a", vec!["principal.a"]),
            (r#"context.token["cognito:groups"].isEmpty()"#, vec![r#"context.token["cognito:groups"]"#]),
            (r#"principal.getTag("t")"#, vec![r#"principal.getTag("t")"#]),
        ] {
            let rule = format!("forbid (principal, action, resource) when {{ {condition} }};");
            assert_eq!(mentions("unguarded", &rule), unguarded, "{condition}");
            assert_eq!(mentions("unguarded", &rule.replace("forbid", "permit")), [""; 0]);
        }
    }

    #[test]
    fn a_read_has_its_owner_s_type_and_the_kind_of_value_that_it_is_used_as() {
        let rule = r#"permit (principal is user, action, resource) when {
            principal.age >= 18 && resource.state == "open" && principal.active && resource.tags.contains("a")
            && context.level == 3 && [1, 2].contains(resource.zone)
        };"#;
        let mut found = mentions("read", rule);
        found.sort();
        assert_eq!(
            found,
            ["state text", "tags list", "user active boolean", "user age number", "zone number"]
        );
    }

    #[test]
    fn types_are_described_with_their_namespaces_and_ancestors() {
        let text = r#"namespace App {
            entity Org; entity Team in [Org]; entity Level enum ["low"];
            entity User in [Team] { teams?: Set<Team>, home: { at: ipaddr } } tags Long;
        }"#;
        let described: Value =
            serde_json::from_str(&Reader::read_schema(file("a.cedarschema", text)).unwrap().unwrap())
                .unwrap();
        let user = &described["App::User"];
        assert_eq!(
            user["attributes"]["teams"],
            json!({"type": {"set": {"entity": "App::Team"}}, "required": false})
        );
        assert_eq!(
            user["attributes"]["home"]["type"]["record"]["at"]["type"],
            json!({"extension": "ipaddr"})
        );
        assert_eq!((user["parents"].as_array().unwrap().len(), &user["tags"]), (2, &json!("integer")));
        assert_eq!(described["App::Level"]["ids"], json!(["low"]));
    }

    #[test]
    fn a_fault_has_its_place() {
        assert_eq!(
            Reader::read_schema(file("a.cedarschema", "entity User; entity ;")).unwrap_err().offset,
            20
        );
    }
}
