//! Lets the rules of plugins match a path however the client has spelt it.

use percent_encoding::{percent_decode, percent_encode_byte};
use ringroad_config::path;

/// `text` again for each way that an origin may read the path in it, which begins at `start`. Nothing for a plain path.
///
/// A path that has too many readings is only decoded.
pub fn other_spellings(text: &[u8], start: usize) -> Vec<Vec<u8>> {
    let (before, rest) = text.split_at(start);
    if path::is_plain(rest) {
        return Vec::new();
    }
    let (own, query) = rest.split_at(memchr::memchr(b'?', rest).unwrap_or(rest.len()));
    let readings = path::readings(own).into_iter().flatten().chain([path::normal_form(own)]);
    let spellings = readings.flat_map(|reading| [percent_decode(&reading).collect(), reading]);
    spellings.map(|spelling: Vec<u8>| [before, &spelling, query].concat()).collect()
}

/// Where the path begins in an absolute URL.
pub fn start_of_path(url: &[u8]) -> usize {
    memchr::memchr_iter(b'/', url).nth(2).unwrap_or(url.len())
}

/// A regular expression in which each accented letter matches its escapes too.
pub fn with_escapes(pattern: &str) -> String {
    let either = |letter: char| {
        let escapes: String = letter.to_string().bytes().map(percent_encode_byte).collect();
        format!("(?:{letter}|(?i:{escapes}))")
    };
    pattern.chars().map(|letter| if letter.is_ascii() { letter.into() } else { either(letter) }).collect()
}
