//! Follows the frames that a client sends, to tell when it is in the middle of a request's head.
//! hyper has no timeout for that.

use tokio::time::Instant;

const PREFACE_BYTES: usize = 24;
const FRAME_HEADER_BYTES: usize = 9;
const HEADERS: u8 = 1;
const CONTINUATION: u8 = 9;
const END_HEADERS: u8 = 4;

pub struct Frames {
    /// What has arrived of the next frame's own header.
    header: Vec<u8>,
    /// How much of the current frame is still to come.
    remaining: usize,
    /// When the head that is arriving began.
    head_since: Option<Instant>,
    /// The current frame is the last of that head.
    ends_head: bool,
}

impl Default for Frames {
    fn default() -> Self {
        Self { header: Vec::new(), remaining: PREFACE_BYTES, head_since: None, ends_head: false }
    }
}

impl Frames {
    pub fn head_since(&self) -> Option<Instant> {
        self.head_since
    }

    pub fn read(&mut self, mut bytes: &[u8]) {
        loop {
            let skipped = self.remaining.min(bytes.len());
            (self.remaining, bytes) = (self.remaining - skipped, &bytes[skipped..]);
            if self.remaining == 0 && std::mem::take(&mut self.ends_head) {
                self.head_since = None;
            }
            let (header, rest) =
                bytes.split_at(bytes.len().min(FRAME_HEADER_BYTES - self.header.len()));
            self.header.extend(header);
            let [high, middle, low, kind, flags, _, _, _, _] = self.header[..] else { return };
            self.header.clear();
            (self.remaining, bytes) = (u32::from_be_bytes([0, high, middle, low]) as usize, rest);
            if matches!(kind, HEADERS | CONTINUATION) {
                self.head_since.get_or_insert_with(Instant::now);
                self.ends_head = flags & END_HEADERS != 0;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_lasts_from_its_first_frames_header_to_its_last_byte_however_the_bytes_are_split() {
        let frame = |kind, flags, length: u8| {
            [&[0, 0, length, kind, flags, 0, 0, 0, 1][..], &vec![HEADERS; length.into()]].concat()
        };
        let before = [vec![0; PREFACE_BYTES], frame(4, 0, 0), frame(0, END_HEADERS, 20)].concat();
        let head = [frame(HEADERS, 0, 5), frame(CONTINUATION, END_HEADERS, 3)].concat();
        let all = [&before[..], &head, &frame(0, 0, 2)].concat();
        let inside = before.len() + FRAME_HEADER_BYTES..before.len() + head.len();
        for piece in 1..all.len() {
            let (mut frames, mut read) = (Frames::default(), 0);
            for bytes in all.chunks(piece) {
                frames.read(bytes);
                read += bytes.len();
                assert_eq!(frames.head_since().is_some(), inside.contains(&read), "{piece} {read}");
            }
        }
    }
}
