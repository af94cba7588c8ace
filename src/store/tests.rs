use std::fs;

use super::*;
use crate::acl::Pool;
use crate::dev::testing::room_id;
use crate::plan::Ledger;

#[test]
fn rooms_share_one_copy_of_their_entries_and_unused_copies_go() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path()).unwrap();
    for entry in ["old.example", "new.example"] {
        let ledger = Ledger { owned: vec![entry.into()].into(), ..Ledger::default() };
        for room in ["a", "b"] {
            store.put_room(&room_id(room), Some(&ledger), &RoomRecord::default());
        }
    }
    store.drop_unused_blobs();
    assert_eq!(store.scan::<serde_json::Value>(Table::Blobs, "").count(), 1);
    let rooms = store.rooms(&mut Pool::default());
    assert_eq!(
        rooms.iter().filter(|room| room.1.as_ref().unwrap().owned.contains("new.example")).count(),
        2
    );
}

#[test]
fn an_acl_comes_back_whole_though_its_entries_are_stored_apart() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path()).unwrap();
    let acl = crate::dev::testing::acl(
        serde_json::json!({"allow": ["*"], "deny": ["ours", "own", 7], "note": 1}),
    );
    let announced = store.put_acl(&acl, &vec!["ours".into(), "unlisted".into()].into());
    store.put_room(
        &room_id("a"),
        None,
        &RoomRecord { announced: Some(announced), ..RoomRecord::default() },
    );
    store.drop_unused_blobs();
    assert_eq!(store.acl(announced).unwrap().digest(), acl.digest());
}

#[test]
fn a_second_instance_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let _first = Store::open(folder.path()).unwrap();
    assert!(matches!(Store::open(folder.path()), Err(StoreError::InUse(_))));
}

#[test]
fn a_newer_folder_is_refused_and_left_untouched() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("FORMAT"), "2\n").unwrap();
    assert!(matches!(Store::open(folder.path()), Err(StoreError::Newer(_, 2))));
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[test]
fn a_damaged_database_is_set_aside() {
    for file in ["db/conf", "db/db"] {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("db")).unwrap();
        fs::write(folder.path().join("FORMAT"), "1\n").unwrap();
        fs::write(folder.path().join(file), [0x5a; 4096]).unwrap();
        let store = Store::open(folder.path()).unwrap();
        assert!(store.set_aside.as_ref().unwrap().join(&file[3..]).exists());
        store.put(Table::Meta, "key", &1);
        assert_eq!(store.get(Table::Meta, "key"), Some(1));
    }
}

#[tokio::test]
async fn a_flush_syncs_each_file_of_a_large_value_once_and_before_the_log() {
    let folder = tempfile::tempdir().unwrap();
    let lock = folder::claim(folder.path()).unwrap();
    let disk = Sled::new(folder::open_database(folder.path()).unwrap().0, folder.path(), lock);
    disk.set("blobs", "large", Some(vec![7; 60_000])).unwrap();
    disk.flush().await.unwrap();
    let blobs = fs::read_dir(folder.path().join("db/blobs")).unwrap().count();
    let synced = |syncer: &mut folder::Syncer| {
        let mut paths = Vec::new();
        let note = |path: &Path| {
            paths.push(path.strip_prefix(folder.path()).unwrap().to_owned());
            Ok(())
        };
        syncer.sync_with(note).unwrap();
        paths
    };
    let afresh = synced(&mut folder::Syncer::new(folder.path()));
    assert!(
        blobs > 0
            && afresh.len() == blobs + 2
            && afresh[blobs..] == ["db/blobs", "db/db"].map(PathBuf::from)
    );
    assert_eq!(synced(&mut disk.syncer.lock().unwrap()), [PathBuf::from("db/db")]);
}
