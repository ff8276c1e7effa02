//! Field compression without a dynamic table (RFC 9204), which a peer cannot use unless it is offered one.

mod huffman;
mod table;

use self::table::{ENTRIES, Match};

/// What each field counts besides its name and value (RFC 9114 section 4.2.2).
const FIELD_OVERHEAD_BYTES: u64 = 32;

/// Names and values as a peer has sent them. They may hold any byte.
#[derive(Debug, Default)]
pub struct FieldList {
    text: Vec<u8>,
    /// Where each field starts in the text, where its value does, and where it ends.
    bounds: Vec<[u32; 3]>,
}

#[derive(Debug, PartialEq)]
pub enum Undecodable {
    Invalid,
    TooLarge,
}

impl FieldList {
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> + Clone {
        let part = |from: u32, to: u32| &self.text[from as usize..to as usize];
        self.bounds.iter().map(move |&[start, middle, end]| (part(start, middle), part(middle, end)))
    }

    pub(crate) fn decode(mut block: &[u8], limit_bytes: u32) -> Result<Self, Undecodable> {
        let mut list = Self { text: Vec::with_capacity(512), bounds: Vec::with_capacity(16) };
        // No insertion may be required, and the base may not lie before the table (section 4.5.1).
        if integer(&mut block, 8) != Some(0) || block.first() >= Some(&0x80) || integer(&mut block, 7).is_none() {
            return Err(Undecodable::Invalid);
        }
        while let Some(&first) = block.first() {
            list.decode_line(first, &mut block).ok_or(Undecodable::Invalid)?;
            if list.text.len() as u64 + list.bounds.len() as u64 * FIELD_OVERHEAD_BYTES > limit_bytes.into() {
                return Err(Undecodable::TooLarge);
            }
        }
        Ok(list)
    }

    /// Sections 4.5.2, 4.5.4 and 4.5.6. The other forms refer to a dynamic table.
    fn decode_line(&mut self, first: u8, block: &mut &[u8]) -> Option<()> {
        let (start, text) = (self.text.len(), &mut self.text);
        let mut named = |bits| {
            let (name, value) = ENTRIES.get(integer(block, bits)?)?;
            text.extend_from_slice(name.as_bytes());
            Some(value)
        };
        let known_value = match first >> 4 {
            0b1100.. => Some(named(6)?),
            0b0101 | 0b0111 => named(4).map(|_| None)?,
            0b0010 | 0b0011 => string(block, 3, text).map(|()| None)?,
            _ => return None,
        };
        let middle = text.len();
        match known_value {
            Some(value) => text.extend_from_slice(value.as_bytes()),
            None => string(block, 7, text)?,
        }
        self.bounds.push([start, middle, text.len()].map(|at| at as u32));
        Some(())
    }
}

/// Appends a field section, with its names in lower case. Gives its size as a peer's limit counts it.
pub fn encode<'a>(fields: impl Iterator<Item = (&'a [u8], &'a [u8])>, out: &mut Vec<u8>) -> u64 {
    let mut size = 0;
    out.extend_from_slice(&[0, 0]);
    for (name, value) in fields {
        size += (name.len() + value.len()) as u64 + FIELD_OVERHEAD_BYTES;
        match table::find(name, value) {
            Match::Whole(index) => {
                push_integer(out, 0b1100_0000, 6, index);
                continue;
            }
            Match::Name(index) => push_integer(out, 0b0101_0000, 4, index),
            Match::None => {
                push_integer(out, 0b0010_0000, 3, name.len());
                out.extend(name.iter().map(u8::to_ascii_lowercase));
            }
        }
        push_integer(out, 0, 7, value.len());
        out.extend_from_slice(value);
    }
    size
}

/// One that begins in the low `bits` of the first byte (RFC 7541 section 5.1).
fn integer(input: &mut &[u8], bits: u32) -> Option<usize> {
    let most = (1 << bits) - 1;
    let mut value = usize::from(*input.split_off_first()?) & most;
    if value < most {
        return Some(value);
    }
    for shift in (0..63).step_by(7) {
        let byte = *input.split_off_first()?;
        value = value.checked_add(usize::from(byte & 0x7f) << shift)?;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

fn push_integer(out: &mut Vec<u8>, flags: u8, bits: u32, value: usize) {
    let most = (1 << bits) - 1;
    out.push(flags | value.min(most) as u8);
    if let Some(mut rest) = value.checked_sub(most) {
        while rest >= 0x80 {
            out.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        out.push(rest as u8);
    }
}

/// The bit before its length says whether it is in Huffman's code.
fn string(input: &mut &[u8], bits: u32, out: &mut Vec<u8>) -> Option<()> {
    let (is_coded, len) = (input.first()? >> bits & 1 == 1, integer(input, bits)?);
    let bytes = input.split_off(..len)?;
    if is_coded {
        return huffman::decode(bytes, out);
    }
    out.extend_from_slice(bytes);
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_list_comes_back_in_lower_case_unless_it_is_too_large_and_damage_never_panics() {
        let mut random = fastrand::Rng::with_seed(9);
        for _ in 0..3000 {
            let mut field = |_| {
                let ((name, value), len) = (random.choice(ENTRIES).unwrap(), random.usize(..300));
                let name = if random.bool() { name.to_uppercase() } else { format!("X-{name}") };
                (name, if random.bool() { value.into() } else { vec![random.u8(..); len] })
            };
            let (fields, mut block): (Vec<(String, Vec<u8>)>, _) = ((0..5).map(&mut field).collect(), Vec::new());
            let size = encode(fields.iter().map(|(name, value)| (name.as_bytes(), &value[..])), &mut block) as u32;

            let list = FieldList::decode(&block, size).unwrap();
            let expected = fields.iter().map(|(name, value)| (name.to_lowercase().into_bytes(), value.clone()));
            assert!(list.iter().map(|(name, value)| (name.to_vec(), value.to_vec())).eq(expected));
            assert_eq!(FieldList::decode(&block, size - 1).unwrap_err(), Undecodable::TooLarge);

            let at = random.usize(..block.len());
            block[at] = random.u8(..);
            assert!(FieldList::decode(&block, size).map_or(true, |list| list.text.len() <= size as usize));
        }
    }

    #[test]
    fn what_needs_a_dynamic_table_or_runs_past_its_end_is_invalid() {
        let endless = b"\0\0\x51\x7f\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff";
        for block in [&b""[..], b"\0", b"\x01\0", b"\0\x80", b"\0\0\x80", b"\0\0\x10", b"\0\0\x40\0", b"\0\0\x00\0"]
            .into_iter()
            .chain([&b"\0\0\xff\x24"[..], b"\0\0\x51\x02a", b"\0\0\x21a", endless])
        {
            assert_eq!(FieldList::decode(block, 1000).unwrap_err(), Undecodable::Invalid, "{block:x?}");
        }
    }
}
