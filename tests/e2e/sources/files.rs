//! Entity files as people save them.

use attrium_system::Encoding;
use serde_json::{Value, json};

use crate::harness::Project;

const CLEAN: &str = "id,name,zip,age,score,staff,roles,parents\n\
    007,Zoë Müller,01067,31,1.5,true,\"[\"\"editor\"\"]\",sales\n\
    42,\"José \"\"Pepe\"\" Muñoz, the\nsecond\",10115,,2,false,[],\n";

fn expected() -> Value {
    json!([
        {"type": "user", "id": "007", "properties": {
            "name": "Zoë Müller", "zip": "01067", "age": 31, "score": 1.5, "staff": true, "roles": ["editor"],
            "parents": [{"type": "group", "id": "sales"}]}},
        {"type": "user", "id": "42", "properties": {
            "name": "José \"Pepe\" Muñoz, the\nsecond", "zip": "10115", "score": 2, "staff": false, "roles": []}},
    ])
}

/// What a new store holds once it is given a file, or the message that refused it.
fn import(name: &str, bytes: impl AsRef<[u8]>, flags: &[&str]) -> Result<Value, String> {
    let project = Project::new().with(name, bytes);
    let server = project.serve();
    let run = project.run(&[&["import", name, "--authority", &server.url], flags].concat());
    let held =
        serde_json::from_str(&project.run(&["export", "--authority", &server.url]).expect(0, "").stdout)
            .unwrap();
    assert!(run.status == Some(0) || (run.status, &held) == (Some(1), &json!([])), "a bad file left {held}");
    if run.status == Some(0) { Ok(held) } else { Err(run.stderr) }
}

fn encoded(label: &str, text: &str) -> Vec<u8> {
    Encoding::for_label(label.as_bytes()).unwrap().encode(text).0.into()
}

fn delimited(delimiter: u8, text: &str) -> String {
    let mut rows = csv::WriterBuilder::new().delimiter(delimiter).from_writer(Vec::new());
    for row in csv::ReaderBuilder::new().has_headers(false).from_reader(text.as_bytes()).records() {
        rows.write_record(&row.unwrap()).unwrap();
    }
    String::from_utf8(rows.into_inner().unwrap()).unwrap()
}

#[test]
fn a_table_gives_the_same_entities_however_it_was_saved() {
    let (header, rows) = CLEAN.split_once('\n').unwrap();
    let excel = format!(
        "sep=;\nStaff list, May;;\n;;\n{};;;\n\n",
        delimited(b';', CLEAN).replace("1.5", "1,5").replace("true", "TRUE")
    );
    for (how, bytes) in [
        ("clean", CLEAN.into()),
        ("with a mark and CRLF", format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")).into_bytes()),
        ("with CR", CLEAN.trim().replace('\n', "\r").into()),
        (
            "as UTF-16 with tabs",
            format!("\u{feff}{}", delimited(b'\t', CLEAN))
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect(),
        ),
        ("as UTF-16 with no mark", CLEAN.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("by a European Excel", encoded("windows-1252", &excel)),
        ("in capitals", format!("{}\n{rows}", header.to_uppercase()).into()),
        (
            "with spaces",
            format!(
                "Id, Name , Zip,Age,Score,Staff,Roles,Parents,,\n{}",
                rows.replace(",31,", ", 31\u{a0},")
            )
            .into(),
        ),
        ("with its header twice", format!("{CLEAN}{header}\n").into()),
    ] {
        assert_eq!(import("users.csv", bytes, &[]), Ok(expected()), "{how}");
    }
    for (label, name) in
        [("windows-1251", "Мария Иванова"), ("shift_jis", "山田さくら"), ("euc-kr", "김민준 팀장")]
    {
        let found = import("a.txt", encoded(label, &format!("id,name\n1,{name}\n")), &["--type", "user"]);
        assert_eq!(found.unwrap()[0]["properties"]["name"], name);
    }
    let named = import("users.csv", encoded("windows-1250", "id\nń\n"), &["--encoding", "cp1250"]);
    assert_eq!(named.unwrap()[0]["id"], "ń");
}

#[test]
fn json_reads_as_a_list_or_as_lines_and_all_formats_seed_a_store() {
    let lines: String =
        expected().as_array().unwrap().iter().map(|entity| format!("{entity}\r\n\r\n")).collect();
    for (name, bytes) in [
        ("a.jsonl", lines.clone().into_bytes()),
        ("a", encoded("windows-1252", &format!("{:#}", expected()))),
    ] {
        assert_eq!(import(name, bytes, &[]), Ok(expected()), "{name}");
    }
    for (name, text) in [("data/a.ndjson", &*lines), ("data/Users.CSV", CLEAN)] {
        let project = Project::new().with(name, text);
        assert_eq!(project.serve().stored("user/007"), expected()[0]["properties"]);
    }
}

#[test]
fn a_columns_type_can_be_declared() {
    let text = "type,id,pin:text,n:number,roles:list,type:text,note:json,ownerID\ntodo,1,1234,\"1,000\",a; b,odd,7,99999999999999999999\n";
    let properties = json!({"pin": "1234", "n": 1000, "roles": ["a", "b"], "type": "odd", "note": 7, "ownerID": "99999999999999999999"});
    assert_eq!(
        import("a.csv", text, &[]),
        Ok(json!([{"type": "todo", "id": "1", "properties": properties}]))
    );
}

#[test]
fn a_header_in_another_case_takes_the_spelling_in_use() {
    let project = Project::new().with("a.csv", "ID,OWNERID\n2,bo\n");
    let server = project.serve();
    server.put("todo/1", json!({"ownerID": "ann"}));
    project.write("users.csv", "id;ownerid;pay\nann;x;1.234,5\n");
    project.run(&["import", "users.csv", "--authority", &server.url]).expect(0, "");
    assert_eq!(server.stored("user/ann"), json!({"ownerid": "x", "pay": 1234.5}));
    project
        .run(&["import", "a.csv", "--type", "todo", "--authority", &server.url])
        .expect(0, "Imported 1 entity");
    assert_eq!(server.stored("todo/2"), json!({"ownerID": "bo"}));
}

#[test]
fn a_bad_or_ambiguous_file_changes_nothing_and_is_named_with_its_line() {
    let long: String = (0..30_000).map(|n| format!("u{n},a\n")).collect();
    for (bytes, said) in [
        (
            format!("id,a\n{long}\n\nu7,b\n").into_bytes(),
            r#"users.csv:30004: user::"u7" is listed a second time"#,
        ),
        (format!("id,a\n{long},b\n").into(), "users.csv:30002: `id` must not be empty"),
        ("title\n\nid,a\r\n1,\"x\r\ny\"\r\n\r\n2,a,b".into(), "users.csv:7: the row has more cells"),
        ("id,a\n1,x\n2,\"open\n3,y\n".into(), "users.csv:3: a quotation mark is never closed"),
        ("id,a\n1,x\nTotal: 1\n".into(), "users.csv:3: the row has one cell"),
        ("id,a,A\n1,x,y\n".replace("id", "ID").into(), r#"users.csv:1: two columns are named "a""#),
        ("id,,a\n1,x,y\n".into(), "users.csv:2: column 2 has a value and no name"),
        ("id;n\n1;7\n2;1.234\n".into(), r#"users.csv:3: "n" has a number whose mark may be decimal"#),
        ("id,n\n1,7\n2,#DIV/0!\n".into(), r#"users.csv:3: "n" has a stand-in for a value"#),
        ("id,n\n1,N/A\n2,true\n".into(), r#"users.csv:2: "n" has a stand-in for a value"#),
        ("id,blocked:bool\n1,TRUE\n".into(), r#"users.csv:1: "blocked:bool" declares no type"#),
        ("id,roles\n1,[]\n2,admin\n".into(), r#"users.csv:3: "roles" is JSON in some rows"#),
        ("id,n:number\n1,many\n".into(), r#"users.csv:2: "n" of user::"1" is no number"#),
        ("id,a\n1.23E+15,x\n".into(), "users.csv:2: a spreadsheet has rounded this id"),
        (b"id,a\n1,Zo\xc3\xab\n2,Zo\xeb\n".into(), "users.csv:3: this line is not UTF-8, and others are"),
        ("id;n\n1;2,5\n2;1.234\n".into(), r#"users.csv:3: "n" has a number whose mark"#),
        (
            [&b"id\nZo\xc3\xab\n"[..], &b"Zo\xeb\n".repeat(20)].concat(),
            "users.csv:3: this line is not UTF-8, and others are",
        ),
        ("user,country\nann,US\nbo,ID\ncy,DE\n".into(), "there is no header"),
        ("name,a\n1,x\n".into(), "there is no header"),
        (Vec::new(), "there is no header"),
        (b"PK\x03\x04".into(), "save the sheet as CSV"),
    ] {
        crate::harness::assert_contains(&import("users.csv", bytes, &[]).unwrap_err(), said);
    }
    crate::harness::assert_contains(
        &import("export.csv", "id\n1\n", &[]).unwrap_err(),
        "nothing says what type",
    );
    crate::harness::assert_contains(
        &import("a.csv", "id,type\n1,todo\n", &["--type", "user"]).unwrap_err(),
        "`type:text`",
    );
    crate::harness::assert_contains(
        &import("a.json", r#"[{"type": "user", "id": "a"}, {"ty"#, &[]).unwrap_err(),
        "a.json:1:",
    );
}
