//! A path that is accepted has one meaning: to us, and to an origin that decodes it twice.

#![no_main]

use drawbridge_edge::fuzzing::{fold_path, normalise_path};
use percent_encoding::percent_decode_str;

fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8().expect("an accepted path is UTF-8").into_owned()
}

libfuzzer_sys::fuzz_target!(|path: &str| {
    let Some(normal) = normalise_path(path) else { return };
    assert_eq!(normalise_path(&normal).as_ref(), Some(&normal));
    assert!(normal.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'?' && byte != b'#'));

    let meaning = decoded(&normal);
    assert_eq!(meaning, decoded(path));
    assert_eq!(meaning, decoded(&meaning));
    assert!(!meaning.contains(['\\', ';', '\0']) && !meaning.contains("//"));
    assert!(meaning.split('/').all(|name| !matches!(name.trim_matches(' '), "." | "..")));

    let segments = |path: &str| path.matches('/').count();
    assert_eq!([segments(&meaning), segments(&fold_path(&normal))], [segments(path); 2]);
    assert_eq!(fold_path(&normal.to_ascii_uppercase()), fold_path(&normal));
});
