//! Rewrites JSON compactly with the members of every object sorted, in one pass.

use std::borrow::Cow;
use std::ops::Range;

use super::nesting::Nesting;
use super::{malformed, scan, string};
use crate::Refusal;
use crate::request::limits::{ESCAPED_NAMES, JSON_DEPTH, PARAMETERS};

/// `json` begins with an object or an array. If it is not valid, neither is the result.
pub(super) fn write(json: &[u8]) -> Result<Vec<u8>, Refusal> {
    // A name that is written again gets no longer, so valid JSON fits in this.
    let mut sorter = Sorter { json, out: vec![0; json.len()], ..Sorter::default() };
    sorter.value(0, 0)?;
    sorter.out.truncate(sorter.written);
    Ok(sorter.out)
}

#[derive(Default)]
struct Sorter<'a> {
    json: &'a [u8],
    out: Vec<u8>,
    written: usize,
    /// The members of the objects that are open, outermost first.
    members: Vec<Member<'a>>,
    /// A copy of an object's text, while its members are put in order.
    scratch: Vec<u8>,
    order: Vec<u128>,
    escaped_names: usize,
}

struct Member<'a> {
    /// The name's first 14 bytes, above 16 bits that are left for the member's index.
    start_of_name: u128,
    name: Cow<'a, [u8]>,
    /// Where the name and the value are in `out`.
    text: Range<usize>,
}

fn too_deep() -> Refusal {
    malformed(format!("it is nested over {JSON_DEPTH} deep"))
}

impl Sorter<'_> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        let end = self.written + bytes.len();
        if end > self.out.len() {
            self.out.resize(end, 0);
        }
        self.out[self.written..end].copy_from_slice(bytes);
        self.written = end;
    }

    /// Writes the value that begins at `at` inside `depth` others, and gives its end.
    fn value(&mut self, at: usize, depth: usize) -> Result<usize, Refusal> {
        match self.json.get(at) {
            Some(b'{') => self.object(at, depth),
            Some(b'[') => self.array(at, depth),
            _ => {
                let end = scan::end_of_value(self.json, at);
                self.put(&self.json[at..end]);
                Ok(end)
            }
        }
    }

    /// Arrays keep their order, so all but the objects in them is copied as it comes.
    fn array(&mut self, mut at: usize, depth: usize) -> Result<usize, Refusal> {
        let mut nesting = Nesting::default();
        while let Some(&byte) = self.json.get(at) {
            if (byte == b'{') & !nesting.is_in_string {
                at = self.object(at, depth + nesting.depth as usize)?;
                continue;
            }
            nesting.step(byte);
            if let Some(slot) = self.out.get_mut(self.written) {
                *slot = byte;
                self.written += usize::from((byte > b' ') | nesting.is_in_string);
            }
            at += 1;
            match depth + nesting.depth as usize {
                now if now == depth => break,
                now if now > JSON_DEPTH => return Err(too_deep()),
                _ => {}
            }
        }
        Ok(at)
    }

    fn object(&mut self, start: usize, depth: usize) -> Result<usize, Refusal> {
        if depth == JSON_DEPTH {
            return Err(too_deep());
        }
        let (json, first) = (self.json, self.members.len());
        let mut at = scan::next_token(json, start + 1);
        self.put(b"{");
        while !scan::is_at_end(json, at) {
            match self.members.len() - first {
                0 => {}
                PARAMETERS => return Err(scan::too_many_members()),
                _ => self.put(b","),
            }
            let (text_start, (name, name_end)) = (self.written, scan::name(json, at)?);
            match &name {
                Cow::Borrowed(_) => self.put(&json[at..name_end]),
                Cow::Owned(name) => self.put_escaped(name)?,
            }
            self.put(b":");
            let end = self.value(scan::next_token(json, name_end), depth + 1)?;
            let (mut start, length) = ([0; 16], name.len().min(14));
            start[..length].copy_from_slice(&name[..length]);
            let start_of_name = u128::from_be_bytes(start);
            self.members.push(Member { start_of_name, name, text: text_start..self.written });
            at = scan::next_token(json, end);
        }
        self.put_in_order(first)?;
        self.members.truncate(first);
        self.put(b"}");
        Ok(at + 1)
    }

    /// Writes a name that was sent with escapes, in the one spelling that is signed.
    fn put_escaped(&mut self, name: &[u8]) -> Result<(), Refusal> {
        self.escaped_names += 1;
        if self.escaped_names > ESCAPED_NAMES {
            return Err(malformed(format!("over {ESCAPED_NAMES} names have escapes")));
        }
        self.put(string(&String::from_utf8_lossy(name)).as_bytes());
        Ok(())
    }

    /// Sorts the members from `first` on, which are the last that were written.
    fn put_in_order(&mut self, first: usize) -> Result<(), Refusal> {
        let members = &self.members[first..];
        if members.is_sorted_by(|a, b| (a.start_of_name, &a.name) < (b.start_of_name, &b.name)) {
            return Ok(());
        }
        // Numbers sort several times faster than names, and few names share their start.
        let starts = members.iter().enumerate().map(|(index, it)| it.start_of_name | index as u128);
        self.order.clear();
        self.order.extend(starts);
        self.order.sort_unstable();
        let member = |place: &u128| &members[usize::from(*place as u16)];
        for alike in self.order.chunk_by_mut(|a, b| a >> 16 == b >> 16).filter(|it| it.len() > 1) {
            alike.sort_unstable_by_key(|place| &member(place).name);
            if let Some(pair) =
                alike.windows(2).find(|it| member(&it[0]).name == member(&it[1]).name)
            {
                return Err(scan::repeated(&member(&pair[0]).name));
            }
        }
        let start = members[0].text.start;
        self.scratch.clear();
        self.scratch.extend_from_slice(&self.out[start..self.written]);
        let mut at = start;
        for Member { text, .. } in self.order.iter().map(member) {
            if at > start {
                self.out[at] = b',';
                at += 1;
            }
            let member = &self.scratch[text.start - start..text.end - start];
            self.out[at..at + member.len()].copy_from_slice(member);
            at += member.len();
        }
        Ok(())
    }
}
