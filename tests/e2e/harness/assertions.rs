//! Assertions on text and JSON that print a useful message when they fail.

use serde_json::Value;

#[track_caller]
pub(crate) fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}

#[track_caller]
pub(crate) fn assert_not_contains(text: &str, part: &str) {
    assert!(!text.contains(part), "did not expect {part:?} in:\n{text}");
}

/// Asserts that a single line of `text` contains all of `parts`, in any order.
#[track_caller]
pub(crate) fn assert_has_line(text: &str, parts: &[&str]) {
    let found = text.lines().any(|line| parts.iter().all(|part| line.contains(part)));
    assert!(found, "expected a line with {parts:?} in:\n{text}");
}

/// Asserts that two texts are equal. Unlike `assert_eq!`, it prints only the bytes around the first
/// difference, so it suits texts that are too long to print.
#[track_caller]
pub(crate) fn assert_same_bytes(actual: impl AsRef<[u8]>, expected: impl AsRef<[u8]>) {
    let actual = actual.as_ref();
    let expected = expected.as_ref();
    if actual == expected {
        return;
    }

    let offset = actual.iter().zip(expected).take_while(|(left, right)| left == right).count();
    let actual = excerpt(actual, offset);
    let expected = excerpt(expected, offset);
    panic!("the texts differ at byte {offset}\n   found {actual}\nexpected {expected}");
}

/// Describes `bytes` by their length and the part around `offset`.
fn excerpt(bytes: &[u8], offset: usize) -> String {
    let part = &bytes[offset.saturating_sub(60)..bytes.len().min(offset + 200)];
    format!("{} bytes, \"{}\"", bytes.len(), part.escape_ascii())
}

/// Asserts that `actual` includes everything in `expected`.
///
/// An object in `actual` may have additional keys, and `null` in `expected` matches a missing key.
/// Arrays must have the same length.
#[track_caller]
pub(crate) fn assert_json_includes(actual: &Value, expected: &Value) {
    if let Some(difference) = first_difference(actual, expected) {
        panic!("{difference}, in:\n{actual}");
    }
}

/// Describes the first mismatch with its path, such as `.apps[0].name is "a", not "b"`.
fn first_difference(actual: &Value, expected: &Value) -> Option<String> {
    match (actual, expected) {
        (Value::Object(_), Value::Object(members)) => {
            for (key, expected) in members {
                if let Some(difference) = first_difference(&actual[key], expected) {
                    return Some(format!(".{key}{difference}"));
                }
            }
            None
        }
        (Value::Array(actual), Value::Array(expected)) if actual.len() == expected.len() => {
            for (index, (actual, expected)) in actual.iter().zip(expected).enumerate() {
                if let Some(difference) = first_difference(actual, expected) {
                    return Some(format!("[{index}]{difference}"));
                }
            }
            None
        }
        _ if actual == expected => None,
        _ => Some(format!(" is {actual}, not {expected}")),
    }
}
