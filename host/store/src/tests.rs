//! The store's behaviour on SQLite. The end-to-end tests run the same statements on PostgreSQL.

use std::time::Duration;

use attrium_coherence::Names;
use attrium_model::{Attributes, EntityKey};
use tempfile::TempDir;

use crate::error::Error;
use crate::index::reader::Reader;
use crate::long_writes::Staged;
use crate::rows::Duplicate;
use crate::scratch::{Effect, Scratch, ScratchRow};
use crate::seeds::Seed;
use crate::store::Store;

async fn open() -> (Store, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    (Store::sqlite(&folder.path().join("store")).await.unwrap(), folder)
}

fn user(id: &str) -> EntityKey {
    EntityKey::new("user", id)
}

fn role(name: &str) -> Attributes {
    Attributes::from_json(&format!(r#"{{"role":"{name}"}}"#)).unwrap()
}

fn names(type_name: &str, names: &[&str]) -> Names {
    Names::from([(type_name.into(), names.iter().map(ToString::to_string).collect())])
}

async fn put(store: &Store, key: &EntityKey, attributes: &Attributes) {
    let mut transaction = store.begin().await.unwrap();
    let version = transaction.next_version();
    transaction.write(key, version, Some(attributes.clone()));
    transaction.commit().await.unwrap();
}

/// Seeds users with roles, and returns how many were written and how many removed.
async fn seed(store: &Store, users: &[(&str, &str)]) -> (usize, u64) {
    let seed = |(id, name): &(&str, &str)| Seed {
        key: user(id),
        attributes: role(name),
        digest: attrium_coherence::digest(&role(name)),
    };
    let mut transaction = store.begin().await.unwrap();
    let version = transaction.next_version();
    let written = transaction.seed(version, &Vec::from_iter(users.iter().map(seed))).await.unwrap().unwrap();
    let removed = transaction.finish_seed(version, "digest").await.unwrap();
    transaction.commit().await.unwrap();
    (written, removed)
}

#[tokio::test]
async fn a_transaction_that_is_dropped_changes_nothing() {
    let (store, _folder) = open().await;
    let mut transaction = store.begin().await.unwrap();
    let version = transaction.next_version();
    transaction.write(&user("ann"), version, Some(role("admin")));
    assert!(transaction.own(&names("user", &["role"]), 10).await.unwrap().is_some());
    transaction.forget().await.unwrap();
    assert!(transaction.load(&user("ann")).await.unwrap().exists);
    drop(transaction);

    assert!(!store.load(&user("ann")).await.unwrap().exists);
    assert!(store.names().await.unwrap().is_empty());
    assert!(store.summary().await.unwrap().is_new);
}

#[tokio::test]
async fn a_deleted_entity_has_a_later_version_than_it_ever_had() {
    let (store, _folder) = open().await;
    put(&store, &user("ann"), &role("admin")).await;
    let before = store.load(&user("ann")).await.unwrap();
    let mut transaction = store.begin().await.unwrap();
    let version = transaction.next_version();
    transaction.write(&user("ann"), version, None);
    transaction.commit().await.unwrap();

    let after = store.load(&user("ann")).await.unwrap();
    assert!(!after.exists && after.entity.version > before.entity.version);
}

#[tokio::test]
async fn a_snapshot_sees_no_write_after_its_first_read() {
    let (store, _folder) = open().await;
    put(&store, &user("ann"), &role("admin")).await;
    let mut snapshot = store.snapshot().await.unwrap();
    snapshot.names().await.unwrap();
    put(&store, &user("ann"), &role("guest")).await;
    assert_eq!(snapshot.load(&user("ann")).await.unwrap().entity.attributes, role("admin"));
    assert_eq!(store.load(&user("ann")).await.unwrap().entity.attributes, role("guest"));
}

#[tokio::test]
async fn an_entity_that_one_write_lists_twice_is_found_within_a_chunk_and_across_chunks() {
    let folder = tempfile::tempdir().unwrap();
    let mut scratch = Scratch::create(folder.path()).await.unwrap();
    let row = |id| ScratchRow {
        key: user(id),
        effect: Effect::Created,
        properties: "{}".into(),
        merged_names: None,
    };
    assert_eq!(scratch.add(&["a", "b", "a"].map(row)).await.unwrap(), Err(Duplicate(2)));
    assert_eq!(scratch.add(&["c", "d"].map(row)).await.unwrap(), Ok(()));
    assert_eq!(scratch.add(&["e", "d"].map(row)).await.unwrap(), Err(Duplicate(1)));
    assert_eq!(scratch.add(&["c", "f"].map(row)).await.unwrap(), Err(Duplicate(0)));
}

#[tokio::test]
async fn names_that_would_pass_the_limit_are_all_refused() {
    let (store, _folder) = open().await;
    let mut transaction = store.begin().await.unwrap();
    assert!(transaction.own(&names("user", &["a", "b"]), 3).await.unwrap().is_some());
    assert_eq!(transaction.own(&names("doc", &["c", "d"]), 3).await.unwrap(), None);
    let new = transaction.own(&names("user", &["a", "b", "c"]), 3).await.unwrap();
    assert_eq!(new, Some(names("user", &["c"])), "known names cost nothing");
    assert_eq!(Vec::from_iter(transaction.names().await.unwrap().into_keys()), ["user"]);
}

#[tokio::test]
async fn pages_give_each_entity_of_one_type_once_in_bytewise_order() {
    let (store, _folder) = open().await;
    let mut ids: Vec<String> = (0..600).map(|n| format!("{}{n}", ["a", "B", "é"][n % 3])).collect();
    let keys: Vec<_> = ids.iter().map(|id| user(id)).chain([EntityKey::new("users", "other")]).collect();
    let mut transaction = store.begin().await.unwrap();
    for key in &keys {
        transaction.write(key, 1, Some(Attributes::default()));
    }
    transaction.commit().await.unwrap();

    let mut listed: Vec<String> = Vec::new();
    let mut more = Vec::new();
    for _ in 0..3 {
        let page = store.page("user", listed.last().map_or("", String::as_str)).await.unwrap();
        listed.extend(page.entities.iter().map(|entity| entity.key.id().to_owned()));
        more.push(page.more);
    }
    ids.sort();
    assert_eq!(listed, ids);
    assert_eq!(more, [true, true, false]);
}

#[tokio::test]
async fn seeding_again_leaves_a_revocation_alone_unless_its_entry_changed() {
    let (store, _folder) = open().await;
    assert_eq!(seed(&store, &[("ann", "admin"), ("bo", "admin"), ("cy", "admin")]).await, (3, 0));
    put(&store, &user("ann"), &role("revoked")).await;
    assert_eq!(seed(&store, &[("ann", "admin"), ("bo", "editor")]).await, (1, 1));

    assert_eq!(store.load(&user("ann")).await.unwrap().entity.attributes, role("revoked"));
    assert_eq!(store.load(&user("bo")).await.unwrap().entity.attributes, role("editor"));
    assert!(!store.load(&user("cy")).await.unwrap().exists);
}

#[tokio::test]
async fn a_store_has_one_user_at_a_time_and_remembers_its_lease() {
    let (store, folder) = open().await;
    let path = folder.path().join("store");
    store.record_lease(Duration::from_secs(4)).await.unwrap();
    assert!(matches!(Store::sqlite(&path).await, Err(Error::InUse)));
    store.close().await;
    drop(store);
    let reopened = Store::sqlite(&path).await.unwrap();
    assert_eq!(reopened.summary().await.unwrap().lease, Duration::from_secs(4));
}

#[tokio::test]
async fn a_write_of_a_value_that_is_staged_without_its_terms_is_indexed() {
    let (store, _folder) = open().await;
    let mut transaction = store.begin().await.unwrap();
    let rows = ["ann", "bo"].map(|id| (user(id), Staged::Value(role("admin").to_json())));
    let late = transaction.stage(&rows).await.unwrap();
    transaction.commit().await.unwrap();
    put(&store, &user("ann"), &role("admin")).await;

    let mut transaction = store.begin().await.unwrap();
    let terms = Vec::from_iter(late.into_iter().map(|late| late.term));
    assert_eq!(Reader::of(&mut transaction.open).ids_under(&terms, "", 10).await.unwrap(), ["ann"]);
    assert_eq!(transaction.without_staged(vec![user("ann"), user("bo")]).await.unwrap(), [user("ann")]);
}
