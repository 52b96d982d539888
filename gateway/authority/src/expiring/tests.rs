use drawbridge_revocation::Store;
use http::StatusCode;
use tempfile::TempDir;

use super::*;

const PAIR: Table<String> = Table::new("pair", "things", 2);
const MANY: Table<String> = Table::new("many", "things", usize::MAX);

/// It works for as long as the directory is kept.
pub(crate) fn registry() -> (TempDir, Registry) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("store.redb");
    Store::create(&path).unwrap();
    (directory, Registry::start(Store::open(&path).unwrap()).unwrap())
}

pub(crate) async fn commit<T: Send + 'static>(
    registry: &Registry,
    change: impl FnOnce(&mut Draft<'_>) -> Result<T, ApiError> + Send + 'static,
) -> Result<T, StatusCode> {
    let committed = registry.grant(Caller::new("gateway", "test").into(), change).await;
    committed.map_err(|error| ApiError::from(error).status)
}

#[tokio::test]
async fn a_full_table_has_room_again_for_exactly_what_was_purged() {
    let (_directory, registry) = registry();
    let insert = |name: &'static str, expires| {
        commit(&registry, move |draft| PAIR.insert(draft, name, name.to_owned(), expires))
    };
    insert("old", Timestamp::now()).await.unwrap();
    insert("kept", Timestamp::NEVER).await.unwrap();
    assert_eq!(PAIR.read(&registry, "old").await, Ok(None));
    assert_eq!(insert("new", Timestamp::NEVER).await, Err(StatusCode::TOO_MANY_REQUESTS));
    insert("kept", Timestamp::NEVER).await.unwrap();

    tokio::try_join!(purge(&registry), purge(&registry)).unwrap();
    insert("new", Timestamp::NEVER).await.unwrap();
    assert_eq!(insert("more", Timestamp::NEVER).await, Err(StatusCode::TOO_MANY_REQUESTS));
    let names: Vec<_> = PAIR.read_all(&registry, "").await.unwrap().into_keys().collect();
    assert_eq!(names, ["kept", "new"]);
    assert_eq!(registry.audit_head().number, 0);
}

#[tokio::test]
async fn entries_and_tables_are_bounded_in_bytes() {
    let (_directory, registry) = registry();
    let fill = |count: usize, bytes: usize| {
        commit(&registry, move |draft| {
            (0..count).try_for_each(|name| {
                MANY.insert(draft, &name.to_string(), "x".repeat(bytes), Timestamp::NEVER)
            })
        })
    };
    assert_eq!(fill(1, MAX_ENTRY_BYTES).await, Err(StatusCode::UNPROCESSABLE_ENTITY));
    let one_too_many = fill(MAX_TABLE_BYTES / MAX_ENTRY_BYTES + 1, MAX_ENTRY_BYTES - 2);
    assert_eq!(one_too_many.await, Err(StatusCode::TOO_MANY_REQUESTS));
}
