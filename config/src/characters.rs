//! Characters that mislead a reader: those that command a terminal, those that cannot be seen, and quotes that only
//! look like the real ones.

use std::borrow::Cow;
use std::fmt::Write;

/// Whether a terminal or a viewer acts on it and does not show it: the C0 and C1 controls, DEL, the marks that
/// reorder text, and the separators of lines and paragraphs.
pub fn is_control(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Writes each [control character](is_control) but tabs and line feeds as `\u001B`, so that JSON stays JSON.
pub fn escape_controls(text: &str) -> Cow<'_, str> {
    let needs_escape = |character| is_control(character) && !matches!(character, '\t' | '\n');
    if !text.contains(needs_escape) {
        return text.into();
    }
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if needs_escape(character) {
            // Writing to a string cannot fail.
            let _ = write!(escaped, "\\u{:04X}", u32::from(character));
        } else {
            escaped.push(character);
        }
    }
    escaped.into()
}

/// Refuses a character that an editor shows as nothing, or as a plain space.
pub fn check_visible(setting: &str) -> Result<(), String> {
    match setting.chars().find(|character| is_invisible(*character)) {
        Some(odd) => Err(format!("this line holds the invisible character U+{:04X}; delete it", u32::from(odd))),
        None => Ok(()),
    }
}

/// Refuses the quotes that word processors put in the place of `"` and `'`, which would be read as part of a value.
/// Between straight double quotes they are meant as text, and so is an apostrophe within a word.
pub fn check_quotes(setting: &str) -> Result<(), String> {
    let mut is_quoted = false;
    for (at, character) in setting.char_indices() {
        let is_typographic = match character {
            '“' | '”' | '„' | '‟' | '«' | '»' | '‹' | '›' | '″' | '＂' | '‘' | '‚' | '‛' | '＇' => {
                true
            }
            '’' => {
                let (before, after) = (&setting[..at], &setting[at + character.len_utf8()..]);
                !(before.ends_with(char::is_alphanumeric) && after.starts_with(char::is_alphanumeric))
            }
            _ => false,
        };
        is_quoted ^= character == '"';
        if is_typographic && !is_quoted {
            let code = u32::from(character);
            return Err(format!(
                "the typographic quote {character} (U+{code:04X}) would be read as part of the value; retype or delete it"
            ));
        }
    }
    Ok(())
}

/// Controls, spaces other than the plain one and the tab, Unicode's default ignorable code points, and blank Braille.
fn is_invisible(character: char) -> bool {
    match character {
        ' '..='~' | '\t' => false,
        '\u{ad}' | '\u{34f}' | '\u{115f}' | '\u{1160}' | '\u{17b4}' | '\u{17b5}' | '\u{180b}'..='\u{180f}' => true,
        '\u{200b}'..='\u{200f}' | '\u{2060}'..='\u{206f}' | '\u{2800}' | '\u{3164}' | '\u{fe00}'..='\u{fe0f}' => true,
        '\u{feff}' | '\u{ffa0}' | '\u{fff0}'..='\u{fffb}' | '\u{1bca0}'..='\u{1bca3}' => true,
        '\u{1d173}'..='\u{1d17a}' | '\u{e0000}'..='\u{e0fff}' => true,
        _ => is_control(character) || character.is_whitespace(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_that_unicode_calls_ignorable_or_a_bidi_control_is_known() {
        let members = |class| match regex_syntax::parse(class).unwrap().into_kind() {
            regex_syntax::hir::HirKind::Class(regex_syntax::hir::Class::Unicode(class)) => class,
            other => panic!("{other:?}"),
        };
        assert!(members(r"\p{DI}").iter().flat_map(|range| range.start()..=range.end()).all(is_invisible));
        let controls = members(r"[\p{Bidi_Control}\p{Zl}\p{Zp}\p{Cc}]");
        assert!(controls.iter().flat_map(|range| range.start()..=range.end()).all(is_control));
    }

    #[test]
    fn escaped_json_has_the_same_value_and_no_control_character() {
        let text = "é\u{9b}\u{7f}\u{202e}\u{2028}\u{1b}日";
        let json = serde_json::Value::from(text).to_string();

        let escaped = escape_controls(&json);

        assert_eq!(escaped, r#""é\u009B\u007F\u202E\u2028\u001b日""#);
        assert_eq!(serde_json::from_str::<String>(&escaped).unwrap(), text);
    }

    #[test]
    fn typographic_quotes_are_text_only_within_a_word_or_straight_quotes() {
        for honest in ["/l’été", "=\"“so”\"", "'a'"] {
            assert_eq!(check_quotes(honest), Ok(()), "{honest}");
        }
        for mistaken in ["=“a”", "=a”", "=‘a’", "=’a’", "\"a\" „b", "«a»"] {
            assert!(check_quotes(mistaken).is_err(), "{mistaken}");
        }
    }
}
