//! The fields of a head. A field may exist before it is in a head, and after it has been taken out.

use std::cell::Cell;
use std::ffi::c_int;

use ringroad_plugins::FieldHandle;

use super::{Head, Heap, Text};
use crate::boundary::{Chars, Code, Handle, Opaque, Out};
use crate::buffer::Buffer;
use crate::names::{FIELDS, well_known};

pub struct Field {
    pub(super) heap: &'static Heap,
    pub(super) name: Text,
    pub(super) value: Text,
    /// One that has been taken out keeps this, so that a walk can go on from it.
    pub(super) next: Cell<Option<&'static Field>>,
    pub(super) is_attached: Cell<bool>,
    /// The line of the live message that it stands for.
    pub(super) line: Cell<Option<FieldHandle>>,
}

type Found = Option<&'static Field>;

impl Heap {
    pub(super) fn field(&self, name: &[u8], value: &[u8]) -> &'static Field {
        let (name, value, (next, is_attached, line)) =
            (self.text(name).into(), self.text(value).into(), Default::default());
        self.keep(Field { heap: self.for_its_objects(), name, value, next, is_attached, line })
    }
}

impl Head {
    pub(super) fn fields(&self) -> impl Iterator<Item = &'static Field> + use<> {
        from(self.first.get())
    }

    pub(super) fn find(&self, name: &[u8]) -> Found {
        self.fields().find(|field| field.name.get().eq_ignore_ascii_case(name))
    }

    pub(super) fn append(&self, field: &'static Field) {
        if !field.is_attached.replace(true) {
            field.next.set(None);
            self.last.replace(Some(field)).map_or(&self.first, |last| &last.next).set(Some(field));
        }
    }

    pub(super) fn clear(&self) {
        self.fields().for_each(|field| field.is_attached.set(false));
        self.first.set(None);
        self.last.set(None);
    }

    pub(super) fn copy_fields_from(&self, source: &Self) {
        if !std::ptr::eq(self, source) {
            self.clear();
            source.fields().for_each(|field| self.append(self.heap.field(field.name.get(), field.value.get())));
        }
    }

    fn remove(&self, field: &'static Field) {
        let before = self.fields().take_while(|other| !std::ptr::eq(*other, field)).last();
        let link = before.map_or(&self.first, |before| &before.next);
        if link.get().is_some_and(|linked| std::ptr::eq(linked, field)) {
            link.set(field.next.get());
            field.is_attached.set(false);
            field.line.set(None);
            if field.next.get().is_none() {
                self.last.set(before);
            }
        }
    }
}

impl Field {
    pub(super) fn set_value(&self, value: &[u8]) -> Code {
        self.heap.change(|| self.value.set(self.heap.text(value)))
    }

    fn set_name(&self, name: &[u8]) -> Code {
        self.heap.change(|| self.name.set(self.heap.text(name)))
    }
}

fn from(first: Found) -> impl Iterator<Item = &'static Field> {
    std::iter::successors(first, |field| field.next.get()).filter(|field| field.is_attached.get())
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrCreate(heap: &Heap, head: Out<&'static Head>) -> Code {
    head.give(Some(heap.head()))
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrDestroy(_heap: Opaque, head: &Head) -> Code {
    head.heap.change(|| {})
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrClone(heap: &Heap, _source_heap: Opaque, source: &Head, copy: Out<&'static Head>) -> Code {
    copy.give(Some(heap.head()).inspect(|head| head.copy_fields_from(source)))
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrCopy(_heap: Opaque, head: &Head, _source_heap: Opaque, source: &Head) -> Code {
    head.heap.change(|| head.copy_fields_from(source))
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrPrint(_heap: Opaque, head: &Head, buffer: Handle<Buffer>) {
    let mut text = Vec::new();
    head.write_fields(&mut text);
    buffer.shared().write(&text);
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrLengthGet(heap: Opaque, head: &Head) -> c_int {
    head.fields().map(|field| TSMimeHdrFieldLengthGet(heap, head, field)).sum::<c_int>() + 2
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldsClear(_heap: Opaque, head: &Head) -> Code {
    head.heap.change(|| head.clear())
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldsCount(_heap: Opaque, head: &Head) -> c_int {
    head.fields().count() as c_int
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldGet(_heap: Opaque, head: &Head, position: c_int) -> Found {
    head.fields().nth(position.try_into().ok()?)
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldFind(_heap: Opaque, head: &Head, name: Chars, len: c_int) -> Found {
    head.find(name.bytes(len))
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldNext(_heap: Opaque, _head: Opaque, field: &Field) -> Found {
    from(field.next.get()).next()
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldNextDup(_heap: Opaque, _head: Opaque, field: &Field) -> Found {
    from(field.next.get()).find(|other| other.name.get().eq_ignore_ascii_case(field.name.get()))
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldCreate(heap: Opaque, head: &Head, field: Out<&'static Field>) -> Code {
    TSMimeHdrFieldCreateNamed(heap, head, Chars::NULL, 0, field)
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldCreateNamed(
    _heap: Opaque,
    head: &Head,
    name: Chars,
    len: c_int,
    field: Out<&'static Field>,
) -> Code {
    head.heap.change(|| field.set(head.heap.field(name.bytes(len), b"")))
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldAppend(_heap: Opaque, head: &Head, field: &'static Field) -> Code {
    let is_own = std::ptr::eq(field.heap, head.heap);
    head.heap.change(|| head.append(if is_own { field } else { head.heap.field(field.name.get(), field.value.get()) }))
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldRemove(_heap: Opaque, head: &Head, field: &'static Field) -> Code {
    head.heap.change(|| head.remove(field))
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldDestroy(heap: Opaque, head: &Head, field: &'static Field) -> Code {
    TSMimeHdrFieldRemove(heap, head, field)
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldClone(
    _heap: Opaque,
    head: &Head,
    _source_heap: Opaque,
    _source_head: Opaque,
    source: &Field,
    copy: Out<&'static Field>,
) -> Code {
    head.heap.change(|| copy.set(head.heap.field(source.name.get(), source.value.get())))
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldCopy(_: Opaque, _: Opaque, field: &Field, _: Opaque, _: Opaque, source: &Field) -> Code {
    field.set_name(source.name.get());
    field.set_value(source.value.get())
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldCopyValues(
    _: Opaque,
    _: Opaque,
    field: &Field,
    _: Opaque,
    _: Opaque,
    source: &Field,
) -> Code {
    field.set_value(source.value.get())
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldEqual(_heap: Opaque, _head: Opaque, field: Opaque, other: Opaque) -> c_int {
    (field == other).into()
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldLengthGet(_heap: Opaque, _head: &Head, field: &Field) -> c_int {
    (field.name.get().len() + field.value.get().len() + ": \r\n".len()) as c_int
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldNameGet(_heap: Opaque, _head: Opaque, field: &Field, len: Out<c_int>) -> Chars {
    len.measure(well_known(FIELDS, field.name.get()).unwrap_or(field.name.get()))
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrFieldNameSet(_heap: Opaque, _head: Opaque, field: &Field, name: Chars, len: c_int) -> Code {
    field.set_name(name.bytes(len))
}
