//! `.env` files as people write them.

use drawbridge_certs::vault::env_file::{EnvFileError, Fault, parse};
use proptest::prelude::*;

#[track_caller]
fn value_of(file: &str) -> String {
    let fields = parse(file.as_bytes()).unwrap();
    String::from_utf8(fields[&"A".parse().unwrap()].to_vec()).unwrap()
}

#[test]
fn values_are_kept_as_written() {
    for (file, value) in [
        ("A=pa$$word$HOME${PATH}$", "pa$$word$HOME${PATH}$"),
        ("A=\"$HOME ${X} \\$Y\"", "$HOME ${X} $Y"),
        ("A='$HOME \\n \"'", "$HOME \\n \""),
        ("# note\n\n  export A = two words  # why\nB=1", "two words"),
        ("A=#not#a#comment", "#not#a#comment"),
        ("A= # only a comment", ""),
        ("A=it's=\"so\"==", "it's=\"so\"=="),
        ("A=C:\\new\\dir", "C:\\new\\dir"),
        ("A=\"one\\ntwo \\\"\\\\ \\d\" # why", "one\ntwo \"\\ \\d"),
        ("A=\"-----BEGIN\r\n# kept\r\nEND\"\r\nB=1\r\n", "-----BEGIN\n# kept\nEND"),
        ("export=1\nexported=2\nA=", ""),
    ] {
        assert_eq!(value_of(file), value, "{file:?}");
    }
}

#[test]
fn the_tail_of_wrapped_base64_does_not_become_a_name() {
    let start = format!("KEY={}\n", "Qm9v".repeat(16));
    for tail in ["c2VjcmV0IQ==", "c2VjcmV0ISE=\r\n", "MZXW6==="] {
        let file = format!("{start}{tail}");
        assert_eq!(parse(file.as_bytes()), Err(EnvFileError::Line(2, Fault::Continuation)));
    }
    assert_eq!(value_of(&format!("{start}A=")), "");
}

#[test]
fn a_fault_names_its_line_and_quotes_no_value() {
    for (file, line, fault) in [
        ("A=1\n\nhunter2\nB=2", 3, Fault::NoAssignment),
        ("A='1\n2'\nhunter2 x=1", 3, Fault::Name),
        ("A=1\nA=hunter2", 2, Fault::Repeated("A".parse().unwrap())),
        ("B=1\nA=\"hunter2\nC=3", 2, Fault::Unclosed),
        ("A='hunter2' more", 1, Fault::AfterQuote),
        ("A=\u{201c}hunter2\u{201d}", 1, Fault::CurlyQuote),
    ] {
        let error = parse(file.as_bytes()).unwrap_err();
        assert!(!error.to_string().contains("hunter2"));
        assert_eq!(error, EnvFileError::Line(line, fault));
    }
    assert_eq!(parse(b"# nothing\n"), Err(EnvFileError::Empty));
}

proptest! {
    #![proptest_config(crate::seeded(512))]

    #[test]
    fn any_quoted_value_comes_back(value in "[ -~\n\r\té$]{0,40}") {
        let escaped = value.replace('\\', "\\\\").replace('"', "\\\"").replace('\r', "\\r");
        prop_assert_eq!(&value_of(&format!("A=\"{escaped}\"\nB=1")), &value);
        let literal = value.replace(['\'', '\r'], "");
        prop_assert_eq!(value_of(&format!("A='{literal}'")), literal);
    }

    #[test]
    fn any_text_is_read_or_refused_at_one_of_its_lines(file in "[AB=#'\"\\\\ \n$é\u{a0}]{0,30}") {
        if let Err(EnvFileError::Line(line, _)) = parse(file.as_bytes()) {
            prop_assert!((1..=file.lines().count()).contains(&line));
        }
    }
}
