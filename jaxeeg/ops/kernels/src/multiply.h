// Products of small matrices that are already in the cache. Nearly all arithmetic happens here.
#pragma once

#include <vector>

#include "vectors.h"

namespace jaxeeg {

// The block of a product that is summed in registers: so many rows, of so many vectors each.
constexpr int kBlockRows = kLanes == 16 ? 8 : kLanes == 8 ? 6 : 4;
constexpr int kBlockVectors = kLanes == 4 ? 4 : 2;

// The sizes of C = A B, and the steps between its operands' elements.
//
// A has shape (rows, depth), with any steps. B has shape (depth, columns), and C (rows, columns).
// B is contiguous, as is each row of C, and `columns` is a multiple of kLanes.
struct Product {
  Index rows, depth, columns;
  Index a_row_step, a_depth_step, c_row_step;
  bool adds_to_c;
};

// One term of a sum of products, as the offsets of its A and its B.
struct Term {
  Index a, b;
};

struct Terms {
  const Term *first, *last;
};

template <int Rows, int Vectors>
JAXEEG_INLINE void multiply_block(const Product& product, Terms terms, const float* a,
                                  const float* b, float* c) {
  const Index columns = product.columns, row_step = product.a_row_step;
  Vec sums[Rows][Vectors];
  JAXEEG_UNROLL
  for (int i = 0; i < Rows; ++i) {
    JAXEEG_UNROLL
    for (int j = 0; j < Vectors; ++j) {
      sums[i][j] = product.adds_to_c ? load(c + i * product.c_row_step + j * kLanes) : Vec{};
    }
  }
  for (const Term* term = terms.first; term != terms.last; ++term) {
    const float *a_column = a + term->a, *b_row = b + term->b;
    for (Index k = product.depth; k > 0; --k, a_column += product.a_depth_step, b_row += columns) {
      JAXEEG_UNROLL
      for (int i = 0; i < Rows; ++i) {
        JAXEEG_UNROLL
        for (int j = 0; j < Vectors; ++j) {
          sums[i][j] += a_column[i * row_step] * load(b_row + j * kLanes);
        }
      }
    }
  }
  JAXEEG_UNROLL
  for (int i = 0; i < Rows; ++i) {
    JAXEEG_UNROLL
    for (int j = 0; j < Vectors; ++j) store(c + i * product.c_row_step + j * kLanes, sums[i][j]);
  }
}

// Computes `Rows` rows of C, from `column` on. So few rows that they would leave the multipliers
// waiting for one another take wider blocks.
template <int Rows, int Vectors = (Rows < 4 ? 4 : kBlockVectors)>
JAXEEG_INLINE void multiply_columns(const Product& product, Terms terms, const float* a,
                                    const float* b, float* c, Index column = 0) {
  for (; column + Vectors * kLanes <= product.columns; column += Vectors * kLanes) {
    multiply_block<Rows, Vectors>(product, terms, a, b + column, c + column);
  }
  if constexpr (Vectors > 1) multiply_columns<Rows, Vectors - 1>(product, terms, a, b, c, column);
}

// Computes the rows of C from `row` on, in blocks of `Rows` and then in smaller ones.
template <int Rows>
__attribute__((noinline)) void multiply_rows(const Product& sizes, Terms terms, const float* a,
                                             const float* b, float* c, Index row) {
  const Product product = sizes;  // The compiler knows that no store changes a copy.
  for (; row + Rows <= product.rows; row += Rows) {
    multiply_columns<Rows>(product, terms, a + row * product.a_row_step, b,
                           c + row * product.c_row_step);
  }
  if constexpr (Rows > 1) {
    if (row < product.rows) multiply_rows<std::min(Rows - 1, 4)>(sizes, terms, a, b, c, row);
  }
}

// Sets C to the sum of A B over the `terms`, or adds that sum to C.
inline void multiply(const Product& product, const std::vector<Term>& terms, const float* a,
                     const float* b, float* c) {
  multiply_rows<kBlockRows>(product, {terms.data(), terms.data() + terms.size()}, a, b, c, 0);
}

// Sets C to A B, or adds A B to C.
inline void multiply(const Product& product, const float* a, const float* b, float* c) {
  static constexpr Term kWhole = {0, 0};
  multiply_rows<kBlockRows>(product, {&kWhole, &kWhole + 1}, a, b, c, 0);
}

}  // namespace jaxeeg
