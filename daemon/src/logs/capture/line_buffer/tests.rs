//! Tests the cutting of lines, with made-up reads and a made-up clock.

use super::*;

const SECOND: Duration = Duration::from_secs(1);

fn buffer_with_limit(max_line_bytes: usize) -> LineBuffer {
    LineBuffer { max_line_bytes, ..LineBuffer::empty() }
}

/// Handles one read, at a time that does not matter.
fn read(buffer: &mut LineBuffer, bytes: impl AsRef<[u8]>) -> Option<OutputChunk> {
    buffer.push(bytes.as_ref(), Instant::now())
}

/// Returns the text of a chunk that must exist and be valid UTF-8.
#[track_caller]
fn text(chunk: Option<OutputChunk>) -> String {
    String::from_utf8(chunk.expect("a chunk is ready").text).unwrap()
}

#[test]
fn complete_lines_are_passed_on_at_once() {
    let mut buffer = LineBuffer::empty();
    let chunk = read(&mut buffer, "one\n\ntwo\n").unwrap();

    assert_eq!(chunk.text, b"one\n\ntwo\n");
    assert_eq!(*chunk.text_for_transports(), chunk.text);
    assert!(!chunk.continues_line);
    assert_eq!(buffer.unfinished_bytes(), 0);
    assert!(buffer.flush().is_none());
}

#[test]
fn a_partial_line_waits_for_its_newline() {
    let mut buffer = LineBuffer::empty();
    assert_eq!(text(read(&mut buffer, "one\ntw")), "one\n");
    assert!(read(&mut buffer, "o and a ha").is_none());

    let chunk = read(&mut buffer, "lf\nthr").unwrap();
    assert_eq!(chunk.text, b"two and a half\n");
    assert!(!chunk.continues_line);
    assert_eq!(buffer.unfinished_bytes(), "thr".len());
}

#[test]
fn a_partial_line_is_joined_whether_or_not_it_is_carried_into_the_next_read() {
    for length in [MAX_CARRIED_BYTES - 1, MAX_CARRIED_BYTES, MAX_CARRIED_BYTES + 1] {
        let start = "x".repeat(length);
        let mut buffer = LineBuffer::empty();
        assert!(read(&mut buffer, &start).is_none());
        assert_eq!(text(read(&mut buffer, "end\nnext")), format!("{start}end\n"));
        assert_eq!(text(buffer.flush()), "next");
    }
}

#[test]
fn a_line_longer_than_the_limit_is_passed_on_in_pieces() {
    let mut buffer = LineBuffer::empty();
    let full_read = vec![b'x'; MAX_READ_BYTES];
    for _ in 0..MAX_LINE_BYTES / MAX_READ_BYTES {
        assert!(read(&mut buffer, &full_read).is_none());
    }

    let first = read(&mut buffer, "more").unwrap();
    assert_eq!(first.text.len(), MAX_LINE_BYTES);
    assert_eq!(first.text_for_transports().len(), MAX_LINE_BYTES);
    assert!(!first.continues_line);
    assert!(buffer.is_mid_line());

    let second = read(&mut buffer, " and the end\n").unwrap();
    assert_eq!(second.text, b"more and the end\n");
    assert_eq!(*second.text_for_transports(), second.text);
    assert!(second.continues_line);
    assert!(!buffer.is_mid_line());
}

#[test]
fn a_line_at_the_limit_stays_whole_if_the_next_read_ends_it() {
    let mut buffer = buffer_with_limit(4);
    assert!(read(&mut buffer, "1234").is_none());
    assert_eq!(text(read(&mut buffer, "56\n")), "123456\n");
}

#[test]
fn the_part_that_was_written_early_counts_towards_the_limit() {
    let mut buffer = buffer_with_limit(4);
    read(&mut buffer, "123");
    buffer.write_early();
    assert!(read(&mut buffer, "4").is_none());

    let chunk = read(&mut buffer, "5").unwrap();
    assert_eq!(chunk.text, b"4");
    assert_eq!(*chunk.text_for_transports(), *b"1234");
}

#[test]
fn a_character_that_is_split_between_reads_is_passed_on_whole() {
    let line = "é€🦀\n";
    for cut in 1..line.len() {
        let (first, second) = line.as_bytes().split_at(cut);
        let mut buffer = LineBuffer::empty();
        assert!(read(&mut buffer, first).is_none());
        assert_eq!(text(read(&mut buffer, second)), line);
    }
}

#[test]
fn a_character_that_the_limit_cuts_keeps_all_its_bytes() {
    let line = "ab🦀\n".as_bytes();
    let mut buffer = buffer_with_limit(4);
    assert!(read(&mut buffer, &line[..4]).is_none());

    let first = read(&mut buffer, &line[4..5]).unwrap();
    let second = read(&mut buffer, &line[5..]).unwrap();
    assert_eq!(first.text, line[..4]);
    assert_eq!(second.text, line[4..]);
    assert!(second.continues_line);
}

#[test]
fn transports_get_a_character_whole_even_if_half_of_it_was_written_early() {
    let line = "🦀\n".as_bytes();
    let mut buffer = LineBuffer::empty();
    read(&mut buffer, &line[..2]);
    assert_eq!(buffer.write_early().unwrap().text, line[..2]);

    let end = read(&mut buffer, &line[2..]).unwrap();
    assert_eq!(end.text, line[2..]);
    assert_eq!(*end.text_for_transports(), *line);
}

#[test]
fn a_carriage_return_is_kept_and_does_not_end_a_line() {
    let mut buffer = LineBuffer::empty();
    assert_eq!(text(read(&mut buffer, "one\r\ntwo\r")), "one\r\n");
    assert_eq!(text(read(&mut buffer, "\n")), "two\r\n");
    assert!(read(&mut buffer, "10%\r20%\r").is_none());
    assert_eq!(text(read(&mut buffer, "done\r\n")), "10%\r20%\rdone\r\n");
}

#[test]
fn a_flush_passes_on_the_last_line_once_and_adds_no_newline() {
    let mut buffer = LineBuffer::empty();
    read(&mut buffer, "one\nlast");

    let chunk = buffer.flush().unwrap();
    assert_eq!(chunk.text, b"last");
    assert_eq!(*chunk.text_for_transports(), *b"last");
    assert!(buffer.flush().is_none());
}

#[test]
fn a_flush_gives_transports_a_line_that_the_files_already_have() {
    let mut buffer = LineBuffer::empty();
    read(&mut buffer, "Password: ");
    buffer.write_early();

    let chunk = buffer.flush().unwrap();
    assert_eq!(chunk.text, b"");
    assert_eq!(*chunk.text_for_transports(), *b"Password: ");
}

#[test]
fn the_timeout_runs_from_the_oldest_buffered_byte() {
    let start = Instant::now();
    let mut buffer = LineBuffer::empty();
    assert_eq!(buffer.timeout(start), LineTimeout::NotRunning);

    buffer.push(b"Loading", start);
    assert_eq!(buffer.timeout(start), LineTimeout::Remaining(UNFINISHED_LINE_TIMEOUT));

    let later = start + SECOND;
    buffer.push(b"...", later);
    assert_eq!(buffer.timeout(later), LineTimeout::Remaining(UNFINISHED_LINE_TIMEOUT - SECOND));

    let just_too_late = start + UNFINISHED_LINE_TIMEOUT + Duration::from_millis(1);
    assert_eq!(buffer.timeout(just_too_late), LineTimeout::Expired);
}

#[test]
fn a_newline_restarts_or_stops_the_timeout() {
    let start = Instant::now();
    let later = start + SECOND;
    let mut buffer = LineBuffer::empty();
    buffer.push(b"one", start);

    buffer.push(b"\ntwo", later);
    assert_eq!(buffer.timeout(later), LineTimeout::Remaining(UNFINISHED_LINE_TIMEOUT));

    buffer.push(b"\n", later);
    assert_eq!(buffer.timeout(later + 10 * SECOND), LineTimeout::NotRunning);
}

#[test]
fn files_get_a_paused_line_in_parts_and_transports_get_it_whole() {
    let mut buffer = LineBuffer::empty();
    read(&mut buffer, "Name? ");
    let prompt = buffer.write_early().unwrap();
    assert_eq!(prompt.text, b"Name? ");
    assert!(!prompt.continues_line);
    assert!(prompt.text_for_transports().is_empty());
    assert_eq!(buffer.timeout(Instant::now() + 10 * SECOND), LineTimeout::NotRunning);
    assert!(buffer.write_early().is_none());

    read(&mut buffer, "Ada");
    let answer = buffer.write_early().unwrap();
    assert_eq!(answer.text, b"Ada");
    assert!(answer.continues_line);

    let end = read(&mut buffer, "!\nnext\n").unwrap();
    assert_eq!(end.text, b"!\nnext\n");
    assert!(end.continues_line);
    assert_eq!(*end.text_for_transports(), *b"Name? Ada!\nnext\n");
}

#[test]
fn the_next_daemon_continues_an_unfinished_line() {
    let mut old = LineBuffer::empty();
    read(&mut old, "early ");
    old.write_early();
    read(&mut old, "buffered ");

    let now = Instant::now();
    let mut new = LineBuffer::new(old.take_unfinished(), now);
    assert!(old.flush().is_none());
    assert_eq!(new.timeout(now), LineTimeout::Remaining(UNFINISHED_LINE_TIMEOUT));

    let chunk = read(&mut new, "end\n").unwrap();
    assert_eq!(chunk.text, b"buffered end\n");
    assert!(chunk.continues_line);
    assert_eq!(*chunk.text_for_transports(), *b"early buffered end\n");
}

/// Everything that files and transports have received from one buffer.
#[derive(Default)]
struct ReceivedOutput {
    file: Vec<u8>,
    transport: Vec<u8>,
}

impl ReceivedOutput {
    fn add(&mut self, chunk: Option<OutputChunk>, seed: u64) {
        let Some(chunk) = chunk else { return };
        let file_is_mid_line = !self.file.is_empty() && !self.file.ends_with(b"\n");
        assert_eq!(chunk.continues_line, file_is_mid_line, "seed {seed}");
        self.file.extend_from_slice(&chunk.text);
        self.transport.extend_from_slice(&chunk.text_for_transports());
    }
}

/// Returns lines of very different lengths, with multi-byte characters and invalid UTF-8.
fn random_output(rng: &mut fastrand::Rng) -> Vec<u8> {
    let mut output = Vec::new();
    for number in 0..rng.usize(..60) {
        match rng.u8(..10) {
            0..3 => output.push(b'\n'),
            3 => output.extend_from_slice(b"\r\n"),
            4 => output.extend_from_slice("é€🦀".as_bytes()),
            5 => output.push(rng.u8(..)),
            6 => {
                let words = format!("<{number}>").repeat(rng.usize(..MAX_CARRIED_BYTES / 2));
                output.extend_from_slice(words.as_bytes());
            }
            _ => output.extend_from_slice(number.to_string().as_bytes()),
        }
    }
    output
}

#[test]
fn no_byte_is_lost_or_duplicated_however_the_input_is_split() {
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let input = random_output(&mut rng);
        let limit = rng.choice([16, 2 * MAX_CARRIED_BYTES, MAX_LINE_BYTES]).unwrap();
        let mut buffer = buffer_with_limit(limit);
        let mut received = ReceivedOutput::default();

        let mut position = 0;
        while position < input.len() {
            let max_length = rng.choice([1, 8, 2 * MAX_CARRIED_BYTES]).unwrap();
            let end = input.len().min(position + rng.usize(1..=max_length));
            received.add(read(&mut buffer, &input[position..end]), seed);
            position = end;

            // The buffer has exactly what transports lack, and that is never a complete line.
            let waiting = &input[received.transport.len()..position];
            assert_eq!(buffer.unfinished_bytes(), waiting.len(), "seed {seed}");
            assert!(!waiting.contains(&b'\n'), "seed {seed}");

            match rng.u8(..12) {
                0 => received.add(buffer.write_early(), seed),
                1 => received.add(buffer.flush(), seed),
                _ => {}
            }
        }
        received.add(buffer.flush(), seed);

        assert!(received.file == input, "seed {seed}: the file differs from the input");
        assert!(received.transport == input, "seed {seed}: the transport differs from the input");
    }
}
