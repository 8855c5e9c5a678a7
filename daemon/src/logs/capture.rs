//! The log thread: reads the pipes and cuts what comes into whole lines.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io::{self, ErrorKind, PipeReader, Read};
use std::path::PathBuf;
use std::sync::{Arc, mpsc};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::EventFd;
use pmr_core::protocol::{OutputSource, Stream};

use super::Order;
use super::file::LogFile;
use super::follow::Follower;
use crate::clock;
use crate::engine::WorkerId;

const DOORBELL: u64 = 0;
/// A line that grows past this is written as it comes.
const LONGEST_HELD: usize = 1 << 20;
const TAIL_BYTES: usize = 4096;
const TAILS_KEPT: usize = 64;

pub(super) struct Capture {
    epoll: Epoll,
    doorbell: Arc<EventFd>,
    pipes: BTreeMap<u64, Pipe>,
    last_key: u64,
    files: HashMap<PathBuf, RefCell<LogFile>>,
    followers: Vec<Follower>,
    tails: HashMap<WorkerId, Vec<u8>>,
    ended: VecDeque<WorkerId>,
}

struct Pipe {
    reader: PipeReader,
    worker: WorkerId,
    source: OutputSource,
    path: PathBuf,
    unfinished: Vec<u8>,
}

impl Capture {
    pub(super) fn new(doorbell: Arc<EventFd>) -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        epoll.add(&*doorbell, EpollEvent::new(EpollFlags::EPOLLIN, DOORBELL))?;
        let (pipes, files, followers, tails, ended) = Default::default();
        Ok(Self { epoll, doorbell, pipes, last_key: DOORBELL, files, followers, tails, ended })
    }

    pub(super) fn run(mut self, inbox: &mpsc::Receiver<Order>) {
        let mut buffer = vec![0; 64 << 10];
        let mut ready = [EpollEvent::empty(); 64];
        loop {
            let count = self.epoll.wait(&mut ready, EpollTimeout::NONE).unwrap_or(0);
            for key in ready[..count].iter().map(EpollEvent::data) {
                if key == DOORBELL {
                    let _ = self.doorbell.read();
                    inbox.try_iter().for_each(|order| self.obey(order, &mut buffer));
                } else {
                    self.read(key, &mut buffer);
                }
            }
        }
    }

    fn obey(&mut self, order: Order, buffer: &mut [u8]) {
        match order {
            Order::Attach { worker, app, slot, paths, pipes: [stdout, stderr] } => {
                self.tails.insert(worker, Vec::new());
                for (reader, stream, path) in
                    [(stdout, Stream::Out, paths.out), (stderr, Stream::Err, paths.error)]
                {
                    self.files
                        .entry(path.clone())
                        .or_insert_with(|| LogFile::new(path.clone()).into());
                    let source = OutputSource { app: app.clone(), id: slot, stream, time: 0 };
                    self.last_key += 1;
                    let _ = fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK));
                    let _ = self
                        .epoll
                        .add(&reader, EpollEvent::new(EpollFlags::EPOLLIN, self.last_key));
                    self.pipes.insert(
                        self.last_key,
                        Pipe { reader, worker, source, path, unfinished: Vec::new() },
                    );
                }
            }
            Order::Finish(worker) => {
                self.catch_up(worker, buffer);
                self.ended.push_back(worker);
                if self.ended.len() > TAILS_KEPT {
                    self.ended.pop_front().and_then(|oldest| self.tails.remove(&oldest));
                }
            }
            Order::LastLines(worker, reply) => {
                self.catch_up(worker, buffer);
                let tail =
                    String::from_utf8_lossy(self.tails.get(&worker).map_or(&[], Vec::as_slice));
                let _ = reply.send(tail.lines().map(str::to_owned).collect());
            }
            Order::Follow(follower) => self.followers.push(follower),
            Order::Flush(reply) => {
                self.followers.clear();
                let _ = reply.send(());
            }
        }
    }

    fn catch_up(&mut self, worker: WorkerId, buffer: &mut [u8]) {
        let keys: Vec<u64> =
            self.pipes.iter().filter(|(_, p)| p.worker == worker).map(|(&k, _)| k).collect();
        for key in keys {
            (0..32).take_while(|_| self.read(key, buffer)).count();
        }
    }

    /// Returns whether there may be more.
    fn read(&mut self, key: u64, buffer: &mut [u8]) -> bool {
        let Some(pipe) = self.pipes.get_mut(&key) else { return false };
        let count = match pipe.reader.read(buffer) {
            Err(e) if matches!(e.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                return false;
            }
            count => count.unwrap_or(0),
        };
        let held = pipe.unfinished.len();
        pipe.unfinished.extend_from_slice(&buffer[..count]);
        let whole = match memchr::memrchr(b'\n', &buffer[..count]) {
            Some(last) => held + last + 1,
            None if count == 0 || held > LONGEST_HELD => held + count,
            None => 0,
        };
        if whole > 0 {
            let rest = pipe.unfinished.split_off(whole);
            let lines = std::mem::replace(&mut pipe.unfinished, rest);
            pipe.source.time = clock::wall().as_millis() as u64;
            self.files[&pipe.path].borrow_mut().append(key, &lines);
            self.followers.retain(|follower| follower.offer(&pipe.source, &lines));
            if let Some(tail) = self.tails.get_mut(&pipe.worker) {
                tail.extend_from_slice(&lines[lines.len().saturating_sub(TAIL_BYTES)..]);
                tail.drain(..tail.len().saturating_sub(TAIL_BYTES));
            }
        }
        if count == 0 {
            let _ = self.epoll.delete(&pipe.reader);
            self.pipes.remove(&key);
        }
        count > 0
    }
}
