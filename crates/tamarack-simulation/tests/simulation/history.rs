//! What clients have been told, and so what a read of each key may return. It knows nothing of the metadata.

use std::collections::{BTreeMap, BTreeSet};

use tamarack_rpc::error::{ErrorKind, Failure};

/// Names an object's bytes. `None` stands for no object.
pub type Content = Option<u64>;

#[derive(Debug)]
struct Write {
    content: Content,
    began: u64,
    /// When it was first known to have happened. Until then it may happen at any time.
    done: Option<u64>,
    refused: bool,
}

/// A write that is under way. If it never ends, its outcome is unknown.
pub struct Ticket(String, usize);

#[derive(Default)]
pub struct History {
    clock: u64,
    writes: BTreeMap<String, Vec<Write>>,
    /// The versions that a conditional write has replaced.
    replaced: BTreeSet<String>,
}

impl History {
    /// A moment after all earlier ones.
    pub fn now(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn writes(&mut self, key: &str) -> &mut Vec<Write> {
        let at_first = || vec![Write { content: None, began: 0, done: Some(0), refused: false }];
        self.writes.entry(key.to_owned()).or_insert_with(at_first)
    }

    pub fn begin(&mut self, key: &str, content: Content) -> Ticket {
        let (began, writes) = (self.now(), self.writes(key));
        writes.push(Write { content, began, done: None, refused: false });
        Ticket(key.to_owned(), writes.len() - 1)
    }

    pub fn end<T>(&mut self, Ticket(key, index): Ticket, outcome: &Result<T, Failure>) {
        let (now, write) = (self.now(), &mut self.writes(&key)[index]);
        match outcome {
            Ok(_) => _ = write.done.get_or_insert(now),
            Err(failure) if failure.kind == ErrorKind::OutcomeUnknown => {}
            Err(failure) => {
                assert!(write.done.is_none(), "a write of {key} was read, and then refused: {failure}");
                write.refused = true;
            }
        }
    }

    pub fn note_replaced(&mut self, version: &str) {
        assert!(self.replaced.insert(version.to_owned()), "two conditional writes both replaced version {version}");
    }

    /// Checks what a read returned. No write may have come wholly between that one and the read's start.
    pub fn check_read(&mut self, key: &str, content: Content, began: u64) {
        let (now, writes) = (self.now(), self.writes(key));
        let finished = writes.iter().filter(|write| write.done.is_some_and(|done| done < began));
        let latest_start = finished.map(|write| write.began).max().unwrap_or(0);
        let fits = |it: &Write| it.content == content && !it.refused && it.done.is_none_or(|done| done >= latest_start);
        let candidates: Vec<usize> = (0..writes.len()).filter(|&index| fits(&writes[index])).collect();
        match candidates[..] {
            [] => panic!("a read of {key} that began at {began} gave {content:?}, after {writes:?}"),
            [only] => _ = writes[only].done.get_or_insert(now),
            _ => {}
        }
    }
}
