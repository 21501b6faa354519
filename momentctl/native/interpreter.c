/* Run a traced law. If it was not compiled, each instruction acts on all lanes, which spreads the cost of decoding. */
#if !defined(BYTES) && !defined(NATIVE_LANES)
/* Four of the narrowest registers, which is enough work for each instruction. */
#define BYTES 64
#endif
#include "native/lanes.c"
#include "native/routine.c"

// clang-format off
#define EACH_OPERATION(ONE, TWO) \
  TWO(add) TWO(sub) TWO(mul) TWO(div) ONE(neg) ONE(square) ONE(twice) ONE(inverse) TWO(constpow) ONE(sign) \
  TWO(less) TWO(less_equal) TWO(equal) TWO(not_equal) ONE(not) TWO(and) TWO(or) TWO(if_else_zero) TWO(fmin) TWO(fmax) \
  TWO(pow) TWO(fmod) TWO(remainder) TWO(copysign) TWO(atan2) TWO(hypot) ONE(erf) ONE(exp) ONE(expm1) ONE(log) \
  ONE(log1p) ONE(sqrt) ONE(sin) ONE(cos) ONE(tan) ONE(sinh) ONE(cosh) ONE(tanh) ONE(floor) ONE(ceil) ONE(fabs) \
  ONE(asin) ONE(acos) ONE(atan) ONE(asinh) ONE(acosh) ONE(atanh)
// clang-format on

/* laws.py reads the codes off the list above. */
#define CODE(name) CODE_##name,
enum { CODE_input, CODE_constant, CODE_output, CODE_operand, CODE_lookup, CODE_entry, EACH_OPERATION(CODE, CODE) };

/* `Instruction` of core/graph.py. */
typedef struct {
  int code, target, first, second;
} Instruction;

typedef void (*Compiled)(V *result, const V *const *arguments);

/* A function of `arity` vectors, with `width` entries in all, that gives `size` entries. One that is no `Graph` has a
   `routine`, and only rows.c can call that. */
typedef struct Law {
  Int arity, width, size, length, register_count;
  const Int *sizes;
  Compiled compiled;
  const int *steps;
  const REAL *values;
  const struct Table *const *tables;
  const Routine *routine;
  /* Vectors for the registers, the arguments, the result and its sum. A law that threads share has none. */
  double *work;
} Law;

/* A `Lookup` of core/lookup.py. Its operands are collected first, and its row is read entry by entry afterwards. */
typedef struct Table {
  Int count, width;
  const REAL *rows;
  const Law *key;
} Table;

/* Call `law` as its compiled function would be called: the result, and then the arguments. */
#define INTERPRET(law, result, ...) interpret(law, (V *)(result), (const V *const[]){__VA_ARGS__})

#define UNARY_CASE(name) \
  case CODE_##name: registers[step.target] = lanes_##name(registers[step.first]); break;
#define BINARY_CASE(name) \
  case CODE_##name: registers[step.target] = lanes_##name(registers[step.first], registers[step.second]); break;

NOINLINE void interpret(const Law *law, V *result, const V *const *arguments);

NOINLINE void look_up(const Table *table, const V *operands, V *found){
    LEAST_ROW(found, table -> rows, table->count, table->width, INTERPRET(table->key, &key, row, operands))}

NOINLINE void run_steps(const Law *law, V *registers, V *result, const V *const *arguments) {
  V operands[MOST_ENTRIES], found[MOST_ENTRIES];
  for (Int k = 0; k < law->length; k++) {
    const int *words = law->steps + 4 * k;
    const Instruction step = {words[0], words[1], words[2], words[3]};
    switch (step.code) {
    case CODE_input: registers[step.target] = arguments[step.first][step.second]; break;
    case CODE_constant: registers[step.target] = all(law->values[k]); break;
    case CODE_output: result[step.target] = registers[step.first]; break;
    case CODE_operand: operands[step.target] = registers[step.first]; break;
    case CODE_entry: registers[step.target] = found[step.first]; break;
    case CODE_lookup: look_up(law->tables[step.first], operands, found); break;
    default: break; EACH_OPERATION(UNARY_CASE, BINARY_CASE)
    }
  }
}

NOINLINE void interpret(const Law *law, V *result, const V *const *arguments) {
  if (law->compiled) {
    law->compiled(result, arguments);
  } else if (law->work) {
    run_steps(law, (V *)law->work, result, arguments);
  } else {
    V registers[law->register_count];
    run_steps(law, registers, result, arguments);
  }
}
