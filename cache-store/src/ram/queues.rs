//! Two first-in, first-out lists over one slab, with an index by digest.

use slab::Slab;

use crate::index::Index;
use crate::key::Digest;

/// No node has this index.
const END: u32 = u32::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Queue {
    Probation,
    Main,
}

pub struct Queues<V> {
    nodes: Slab<Node<V>>,
    index: Index<u32>,
    lists: [List; 2],
}

struct Node<V> {
    digest: Digest,
    value: V,
    bytes: usize,
    older: u32,
    newer: u32,
    queue: Queue,
}

#[derive(Clone, Copy)]
struct List {
    oldest: u32,
    newest: u32,
    bytes: usize,
}

impl<V> Queues<V> {
    /// A node, and a place in an index that has just doubled.
    pub const BYTES_PER_OBJECT: usize = size_of::<Node<V>>() + 12;

    /// Memory for `expected` nodes is reserved, since to move millions would stall the core.
    pub fn new(expected: usize) -> Self {
        let lists = [List { oldest: END, newest: END, bytes: 0 }; 2];
        Self { nodes: Slab::with_capacity(expected), index: Index::default(), lists }
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn bytes(&self, queue: Queue) -> usize {
        self.lists[queue as usize].bytes
    }

    #[inline]
    pub fn get(&self, digest: Digest) -> Option<&V> {
        let at = self.index.get(digest, |&at| self.nodes[at as usize].digest)?;
        Some(&self.nodes[*at as usize].value)
    }

    pub fn oldest(&self, queue: Queue) -> Option<(Digest, &V)> {
        self.nodes.get(self.lists[queue as usize].oldest as usize).map(|node| (node.digest, &node.value))
    }

    /// `digest` must be absent.
    pub fn push(&mut self, queue: Queue, digest: Digest, value: V, bytes: usize) {
        let at = self.nodes.insert(Node { digest, value, bytes, older: END, newer: END, queue }) as u32;
        self.index.insert(at, |&at| self.nodes[at as usize].digest);
        self.link(at, queue);
    }

    pub fn add_bytes(&mut self, digest: Digest, bytes: usize) {
        if let Some(&at) = self.index.get(digest, |&at| self.nodes[at as usize].digest) {
            let node = &mut self.nodes[at as usize];
            node.bytes += bytes;
            self.lists[node.queue as usize].bytes += bytes;
        }
    }

    pub fn remove(&mut self, digest: Digest) -> Option<(V, Queue)> {
        let at = self.index.remove(digest, |&at| self.nodes[at as usize].digest)?;
        self.unlink(at);
        let node = self.nodes.remove(at as usize);
        Some((node.value, node.queue))
    }

    /// `queue` must not be empty.
    pub fn move_oldest_to_main(&mut self, queue: Queue) {
        let at = self.lists[queue as usize].oldest;
        self.unlink(at);
        self.link(at, Queue::Main);
    }

    fn link(&mut self, at: u32, queue: Queue) {
        let (list, node) = (&mut self.lists[queue as usize], &mut self.nodes[at as usize]);
        (node.older, node.newer, node.queue) = (list.newest, END, queue);
        list.bytes += node.bytes;
        match std::mem::replace(&mut list.newest, at) {
            END => list.oldest = at,
            older => self.nodes[older as usize].newer = at,
        }
    }

    fn unlink(&mut self, at: u32) {
        let Node { older, newer, bytes, queue, .. } = self.nodes[at as usize];
        let list = &mut self.lists[queue as usize];
        list.bytes -= bytes;
        match older {
            END => list.oldest = newer,
            older => self.nodes[older as usize].newer = newer,
        }
        match newer {
            END => list.newest = older,
            newer => self.nodes[newer as usize].older = older,
        }
    }
}
