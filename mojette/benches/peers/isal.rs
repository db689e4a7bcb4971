//! Intel's ISA-L, loaded at run time so that nothing needs it to build.

#![allow(unsafe_code)]

use std::ffi::c_int;

use mojette::Kernel;

use crate::block::{Block, List, Loss, Rows};
use crate::codecs::Codec;

/// The name of the variant in which ISA-L picks its own instruction set.
pub const BEST: &str = "ISA-L";

/// ISA-L expands each coefficient into this many bytes of tables.
const TABLE: usize = 32;

type Multiply =
    unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);

pub struct Library {
    cauchy_matrix: unsafe extern "C" fn(*mut u8, c_int, c_int),
    invert_matrix: unsafe extern "C" fn(*mut u8, *mut u8, c_int) -> c_int,
    init_tables: unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8),
    multipliers: Vec<(&'static str, Multiply)>,
    products: Vec<[u8; 256]>,
    _loaded: libloading::Library,
}

impl Library {
    pub fn load() -> Result<Self, libloading::Error> {
        let path = std::env::var_os("ISAL_LIBRARY").unwrap_or("libisal.so.2".into());
        // SAFETY: the types are those of ISA-L's erasure_code.h, the library stays loaded as long
        // as the pointers, and the AVX2 function is kept only where the processor has AVX2.
        unsafe {
            let loaded = libloading::Library::new(&path)?;
            let mut multipliers = vec![(BEST, *loaded.get("ec_encode_data")?)];
            if Kernel::available().any(|kernel| kernel.name() == "avx2") {
                multipliers.push(("ISA-L AVX2", *loaded.get("ec_encode_data_avx2")?));
            }
            let product: unsafe extern "C" fn(u8, u8) -> u8 = *loaded.get("gf_mul")?;
            Ok(Self {
                cauchy_matrix: *loaded.get("gf_gen_cauchy1_matrix")?,
                invert_matrix: *loaded.get("gf_invert_matrix")?,
                init_tables: *loaded.get("ec_init_tables")?,
                multipliers,
                products: (0..=255).map(|a| std::array::from_fn(|b| product(a, b as u8))).collect(),
                _loaded: loaded,
            })
        }
    }
}

pub struct Isal<'a> {
    block: &'a Block,
    library: &'a Library,
    name: &'static str,
    multiply: Multiply,
    /// `k` coefficients for each repair.
    generator: Vec<u8>,
    encoding_tables: Rows,
    decoding_tables: Rows,
    rows: Vec<*const u8>,
    repairs: Rows,
    rebuilt: Rows,
}

impl<'a> Isal<'a> {
    pub fn variants(block: &'a Block, library: &'a Library) -> impl Iterator<Item = Self> {
        let &Block { k, repairs, width, .. } = block;
        library.multipliers.iter().map(move |&(name, multiply)| {
            let mut matrix = vec![0; (k + repairs) * k];
            let mut encoding_tables = Rows::new(1, TABLE * k * repairs);
            // SAFETY: the matrix and the tables have the sizes that are passed with them.
            unsafe {
                (library.cauchy_matrix)(matrix.as_mut_ptr(), (k + repairs) as c_int, k as c_int);
                let tables = pointers(&mut encoding_tables)[0];
                (library.init_tables)(
                    k as c_int,
                    repairs as c_int,
                    matrix[k * k..].as_ptr(),
                    tables,
                );
            }
            Self {
                block,
                library,
                name,
                multiply,
                generator: matrix.split_off(k * k),
                encoding_tables,
                decoding_tables: Rows::new(1, TABLE * k * repairs),
                rows: (0..k).map(|row| block.rows.get(row).as_ptr()).collect(),
                repairs: Rows::new(repairs, width),
                rebuilt: Rows::new(repairs, width),
            }
        })
    }

    /// Writes each lost row's coefficients: those of the known rows, then those of the repairs.
    ///
    /// Only the lost rows' square of the generator is inverted, which is much less work than
    /// inverting all k rows.
    fn solve(&self, loss: &Loss, matrix: &mut [u8]) {
        let (k, lost) = (self.block.k, loss.rows.len());
        let (mut square, mut inverse) = ([0; 16], [0; 16]);
        for (i, repair) in loss.repairs.iter().enumerate() {
            for (j, row) in loss.rows.iter().enumerate() {
                square[i * lost + j] = self.generator[repair * k + row];
            }
        }
        // SAFETY: both arrays hold `lost * lost` cells, or filling the first would have panicked.
        let status = unsafe {
            (self.library.invert_matrix)(square.as_mut_ptr(), inverse.as_mut_ptr(), lost as c_int)
        };
        assert_eq!(status, 0);
        for i in 0..lost {
            let out = &mut matrix[i * k..][..k];
            for (j, repair) in loss.repairs.iter().enumerate() {
                let weight = inverse[i * lost + j];
                let products = &self.library.products[usize::from(weight)];
                for (out, row) in out.iter_mut().zip(&loss.known) {
                    *out ^= products[usize::from(self.generator[repair * k + row])];
                }
                out[k - lost + j] = weight;
            }
        }
    }
}

impl Codec for Isal<'_> {
    fn name(&self) -> &'static str {
        self.name
    }

    fn encode(&mut self) {
        let &Block { k, repairs, width, .. } = self.block;
        let (tables, out) = (self.encoding_tables.get(0).as_ptr(), pointers(&mut self.repairs));
        // SAFETY: there are `k` sources and `repairs` outputs of `width` bytes, and tables for them.
        unsafe {
            (self.multiply)(
                width as c_int,
                k as c_int,
                repairs as c_int,
                tables,
                self.rows.as_ptr(),
                out.as_ptr(),
            )
        }
    }

    fn decode(&mut self, loss: &Loss) {
        let mut matrix = [0; 64];
        self.solve(loss, &mut matrix);
        let mut sources = List::new();
        sources.extend(loss.known.iter().map(|&row| self.rows[row]));
        sources.extend(loss.repairs.iter().map(|&repair| self.repairs.get(repair).as_ptr()));
        let (tables, out) = (pointers(&mut self.decoding_tables)[0], pointers(&mut self.rebuilt));
        let (k, lost) = (self.block.k as c_int, loss.rows.len() as c_int);
        // SAFETY: there are `k` sources, and outputs and tables for as many rows as can be lost.
        unsafe {
            (self.library.init_tables)(k, lost, matrix.as_ptr(), tables);
            (self.multiply)(
                self.block.width as c_int,
                k,
                lost,
                tables,
                sources.as_ptr(),
                out.as_ptr(),
            );
        }
    }

    fn rebuild(&mut self, loss: &Loss) -> Vec<Vec<u8>> {
        self.decode(loss);
        self.rebuilt.first(loss.rows.len())
    }
}

fn pointers(rows: &mut Rows) -> List<*mut u8> {
    rows.iter_mut().map(<[u8]>::as_mut_ptr).collect()
}
