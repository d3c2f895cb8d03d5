//! What the layers above count on, on whichever system this runs.
#![cfg(test)]
#![allow(unsafe_code)]

use calico_os::{Folder, Memory, Mode, Permissions, page_size};

const NEW: Mode =
    Mode { write: true, create: Some(Permissions::PRIVATE), direct: false, sparse: true };
const READ: Mode = Mode { write: false, create: None, direct: false, sparse: true };

fn folders<const N: usize>() -> (tempfile::TempDir, [Folder; N]) {
    let path = tempfile::TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let folders = std::array::from_fn(|_| Folder::open(path.path()).unwrap());
    (path, folders)
}

#[test]
fn a_folder_has_one_exclusive_locker_or_many_shared_ones() {
    let (_path, [a, b, c]) = folders();
    assert!(a.try_lock(false).unwrap() && b.try_lock(false).unwrap() && !c.try_lock(true).unwrap());
    a.unlock();
    drop(b);
    assert!(c.try_lock(true).unwrap() && !a.try_lock(true).unwrap() && !a.try_lock(false).unwrap());
    assert_eq!(c.list().unwrap(), [""; 0]);
}

#[test]
fn a_removed_file_frees_its_name_and_stays_readable() {
    let (_path, [folder]) = folders();
    calico_os::write_all_at(&folder.open_file("f", NEW).unwrap(), b"old", 1 << 33).unwrap();
    let (reader, mut bytes) = (folder.open_file("f", READ).unwrap(), [0; 4]);
    folder.remove("f").unwrap();
    assert_eq!(folder.list().unwrap(), [""; 0]);
    assert_eq!(folder.open_file("f", READ).unwrap_err().kind(), std::io::ErrorKind::NotFound);
    assert_eq!(folder.remove("f").unwrap_err().kind(), std::io::ErrorKind::NotFound);
    assert_eq!(folder.open_file("f", NEW).unwrap().metadata().unwrap().len(), 0);
    folder.sync().unwrap();
    calico_os::read_exact_at(&reader, &mut bytes, (1 << 33) - 1).unwrap();
    assert_eq!(&bytes, b"\0old");
    assert_eq!(calico_os::read_at(&reader, &mut bytes, 1 << 34).unwrap(), 0);
}

#[test]
fn a_pin_is_seen_and_hinders_no_writer() {
    let (_path, [folder]) = folders();
    let (writer, reader) =
        (folder.open_file("f", NEW).unwrap(), folder.open_file("f", READ).unwrap());
    assert!(!calico_os::is_pinned(&writer));
    assert!(calico_os::try_pin(&reader) && calico_os::try_pin(&reader));
    assert!(calico_os::is_pinned(&writer));
    calico_os::write_all_at(&writer, b"new", 0).unwrap();
    calico_os::sync(&reader).unwrap();
    calico_os::unpin(&reader);
    assert!(!calico_os::is_pinned(&writer));
    assert!(calico_os::try_pin(&reader));
    drop(reader);
    assert!(!calico_os::is_pinned(&writer));
}

#[test]
fn a_page_that_is_being_punched_can_be_read() {
    let (memory, stop) = (Memory::new(3 * page_size(), false).unwrap(), std::sync::OnceLock::new());
    let [first, middle] = [0, page_size()].map(|at| memory.start().wrapping_add(at));
    let address = middle.expose_provenance();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while stop.get().is_none() {
                // SAFETY: the memory outlives the scope.
                let byte =
                    unsafe { std::ptr::with_exposed_provenance::<u8>(address).read_volatile() };
                assert_eq!(byte, 0);
            }
        });
        // SAFETY: all of it lies in the memory, and the middle page holds zeros.
        let kept = unsafe {
            first.write(7);
            (0..5000).all(|_| memory.punch(middle, page_size())) && first.read() == 7
        };
        stop.set(()).unwrap();
        assert!(kept);
    });
}
