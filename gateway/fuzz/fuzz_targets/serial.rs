//! A serial has one value however it is spelt, and no text is taken for another number.

#![no_main]

use drawbridge_certs::Serial;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(serial) = Serial::from_bytes(input) {
        let pairs: Vec<_> = input.iter().map(|byte| format!("{byte:02X}")).collect();
        if !pairs.is_empty() {
            for spelling in [pairs.concat(), pairs.join(":"), format!("serial={}", pairs.join(" "))]
            {
                assert_eq!(spelling.parse(), Ok(serial));
            }
        }
        assert_eq!(Serial::from_bytes(serial.significant_bytes()), Ok(serial));
    }

    let Ok(text) = str::from_utf8(input) else { return };
    if let Ok(serial) = text.parse::<Serial>() {
        let canonical = serial.to_string();
        assert_eq!(canonical.parse(), Ok(serial));
        // Labels come first, so the number is the last of the hex digits.
        let digits: String = text.chars().filter(char::is_ascii_hexdigit).collect();
        assert!(digits.to_lowercase().ends_with(canonical.trim_start_matches('0')));
    }
    if text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        for (radix, ours) in [(16, text.parse()), (10, Serial::from_decimal(text))] {
            if let Ok(number) = u128::from_str_radix(text, radix) {
                assert_eq!(ours, Serial::from_bytes(&number.to_be_bytes()));
            }
        }
    }
});
