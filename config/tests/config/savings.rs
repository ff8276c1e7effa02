//! The ways in which editors and people save one text.

/// Each has its name. The text's only characters beyond ASCII are from Latin-1, and in comments.
pub fn savings(text: &str, is_yaml: bool) -> Vec<(&'static str, Vec<u8>)> {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let (windows, marked) = (text.replace('\n', "\r\n"), format!("\u{feff}{text}"));
    // YAML forbids tabs for indenting, and spaces in quotes are text.
    let is_tabbed = |line: &str| !is_yaml && !line.contains('"');
    let tabbed = text.lines().map(|line| line.replacen(' ', "\t", if is_tabbed(line) { 3 } else { 0 }) + "\n");
    vec![
        ("CRLF", windows.clone().into()),
        ("CR", text.replace('\n', "\r").into()),
        ("a byte-order mark", marked.clone().into()),
        ("UTF-16 from Notepad", utf16(&format!("\u{feff}{windows}"), u16::to_le_bytes)),
        ("big-endian UTF-16", utf16(&marked, u16::to_be_bytes)),
        ("Latin-1", text.chars().map(|character| character as u8).collect()),
        ("tabs", tabbed.collect::<String>().into()),
        ("trailing spaces", text.replace('\n', "  \n").into()),
        ("trailing tabs", text.replace('\n', "\t\n").into()),
        ("no final newline", text.trim_end().into()),
        ("blank lines at the end", format!("{text}\n \n").into()),
    ]
}
