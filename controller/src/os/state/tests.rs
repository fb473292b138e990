use proptest::prelude::*;

use super::*;
use crate::{mutators::*, os::text::decode};

fn sample() -> String {
    format!("baton-key 1\nmesh {}\nkey {}\n", "ab".repeat(16), "0f".repeat(32))
}

#[test]
fn a_key_file_is_private_and_never_overwritten() {
    let folder = tempfile::tempdir().unwrap();
    let (path, key) = (folder.path().join("new/mesh.key"), KeyFile::generate().unwrap());
    key.create(&path).unwrap();
    assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
    assert!(KeyFile::generate().unwrap().create(&path).unwrap_err().to_string().contains("never overwritten"));
    assert!(KeyFile::read(&path).unwrap() == key);
}

#[test]
fn a_key_means_the_same_however_it_was_saved() {
    let pasted = format!(
        "\u{feff}# the roof mesh\r\n\r\n  {}",
        sample().to_uppercase().replace(' ', " \t").replace('\n', " \r\n")
    );
    let bytes: Vec<u8> = pasted.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let keys = KeyFile::parse(&decode(&bytes).unwrap()).unwrap().keys();
    assert_eq!((keys.mesh_id, keys.signing), ([0xab; 16], [0x0f; 32]));
}

#[test]
fn a_wrong_key_file_is_explained_without_its_secrets() {
    for (text, expected) in [
        (String::new(), "it is empty"),
        ("0f".repeat(32), "line 1: expected \"baton-key 1\""),
        (sample().replace("baton-key 1", "baton-key 2"), "line 1: this Baton reads version 1 of the format only"),
        (sample().replacen("0f", "", 1), "line 3: \"key\" needs 64 hex digits"),
        (sample() + "key 0f", "line 4: a second \"key\" line"),
        (sample().replace("mesh ", "# "), "it has no \"mesh\" line"),
    ] {
        assert_eq!(KeyFile::parse(&text).err().unwrap().to_string(), expected);
    }
}

#[test]
fn each_step_of_a_rotation_talks_to_the_one_before() {
    let accepts = |a: &KeyFile, b: &KeyFile| {
        a.keys().signing == b.keys().signing || a.keys().also_accepted.contains(&b.keys().signing)
    };
    let first = KeyFile::generate().unwrap();
    let mut file = first.clone();
    let steps = [KeyFile::add, KeyFile::switch, KeyFile::retire];
    for (number, step) in steps.iter().enumerate() {
        let before = file.clone();
        for other in (0..3).filter(|other| *other != number) {
            assert!(steps[other](&mut before.clone()).is_err(), "step {other} in place of {number}");
        }
        step(&mut file).unwrap();
        file = KeyFile::parse(&file.to_string()).unwrap();
        assert!(accepts(&before, &file) && accepts(&file, &before), "step {number}");
    }
    assert!(!accepts(&file, &first));
    assert_eq!(file.keys().gateway_mac(), first.keys().gateway_mac());
}

#[test]
fn an_identity_is_kept_and_a_torn_one_is_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let load = || identity::load_or_create(folder.path()).unwrap();
    let first = load();
    assert_eq!(load(), first);

    let path = folder.path().join("identity");
    let whole = fs::read(&path).unwrap();
    for torn in [&whole[..whole.len() - 9], &[0; 40], &[]] {
        fs::write(&path, torn).unwrap();
        let next = load();
        assert_ne!(next, first);
        assert_eq!(load(), next);
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_damaged_key_file_is_refused_or_understood(edits in edits()) {
        match decode(&mutate(sample().as_bytes(), &edits)).and_then(|text| KeyFile::parse(&text)) {
            Ok(file) => prop_assert!(KeyFile::parse(&file.to_string()).unwrap() == file),
            Err(error) => prop_assert!(!format!("{error:#}").contains("0f0f"), "{error:#}"),
        }
    }
}
