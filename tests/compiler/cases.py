"""Stan snippets that exercise everything the compiler supports.

A scalar case sees `a` and `b`, both in (0, 1). A container case sees a vector `v`, a row vector `r`,
a matrix `M`, a covariance `S` and its factor `L`, all of one size, the reals `a` and `b`, and the
integers `n` (that size) and `j` (1 or 2, by the particle's state).
"""

# ruff: noqa: E501, SIM905

import random

_UNARY = """inv abs sqrt cbrt exp expm1 log log1p log1p_exp inv_logit sin cos tan tanh sinh
cosh asin acos atan asinh atanh erf erfc inv_Phi lgamma square inv_square inv_sqrt exp2 log2 log10
log1m logit log_inv_logit log1m_inv_logit inv_cloglog Phi Phi_approx
digamma trigamma tgamma std_normal_qf inv_erfc lambert_w0"""
_BINARY = "pow atan2 hypot fmod fmax fmin fdim lmultiply lbeta log_sum_exp beta owens_t log_rising_factorial"

SCALARS = [
    *(f"{name}(a)" for name in _UNARY.split()),
    *(f"{name}(a, b)" for name in _BINARY.split()),
    *(f"{name}(7 * a - 3) * b" for name in ("floor", "ceil", "trunc", "round", "step", "abs")),
    "acosh(1 + a)",
    "lgamma(30 * a) / 50 + lgamma(-a)",
    "log1m_exp(-3 * a)",
    "log_diff_exp(a + b, a)",
    "lchoose(5 + a, b)",
    "fma(a, b, a)",
    "log_mix(a, -b, a * b)",
    "min(whole(5 * a), 2) * a + max(whole(5 * b), 2) * b",
    "a ^ 2 + a ^ 3 + a ^ -1 + a ^ 0.5 + a ^ -0.5 + 2 ^ a + (-a) ^ 5 + a ^ 4",
    "+a - (-b) + a / b",
    "add(a, b) * subtract(a, b) + multiply(a, b) / divide(a, b) + minus(a)",
    "pi() * a + e() * b + sqrt2() + machine_precision()",
    "is_nan(not_a_number()) * a + is_inf(positive_infinity()) * b + (negative_infinity() < a)",
    "(a < b) * a + (a <= 0.5) * b + (a > b) - (a >= 0.4) * a + (a == b) + (a != b) * a + !(a > 0.5)",
    "(a > 0.4 && b < 0.6) * a + (a < 0.3 || b > 0.5) * b + int_step(a - b)",
    "whole(20 * a) %/% 3 * a + (whole(20 * b) - 12) % 5 * b + abs(whole(9 * a) - 5) * a",
    "a > 0.5 ? sqrt(a - 0.5) : log(0.6 - a)",
    "log(exp(a)) + log(3 * exp(b)) + sqrt(exp(a)) + inv(exp(b))",
    "std_normal_lpdf(a)",
    *(
        f"{name}_lpdf(a | b, 0.3 + a * b)"
        for name in """normal lognormal logistic cauchy double_exponential gumbel gamma inv_gamma
        weibull beta""".split()
    ),
    "student_t_lpdf(a | 2 + 9 * b, a * b, b)",
    "uniform_lpdf(a | -b, 1 + a)",
    "exponential_lpdf(a | b)",
    "poisson_lpmf(3 | 5 * a) + poisson_lpmf(0 | b) + poisson_lpmf(whole(9 * a) | 4 * b)",
    "poisson_log_lpmf(4 | a) + poisson_log_lpmf(0 | b)",
    "binomial_lpmf(3 | 7, a) + binomial_lpmf(0 | 2, b) + binomial_lpmf(2 | 2 + whole(9 * a), b)",
    "binomial_logit_lpmf(3 | 7, a - b)",
    "bernoulli_lpmf(1 | a) + bernoulli_lpmf(0 | b) + bernoulli_lpmf(a > 0.5 | b)",
    "bernoulli_logit_lpmf(1 | a) + bernoulli_logit_lpmf(0 | 3 * b)",
    "beta_binomial_lpmf(3 | 8, 4 * a, b)",
    "neg_binomial_2_lpmf(4 | 6 * a, 3 * b) + neg_binomial_2_lpmf(0 | a, b)",
    "neg_binomial_2_lpmf(4 | 6 * a, 1e5 * b)",
    "neg_binomial_2_log_lpmf(5 | a, 3 * b)",
    "neg_binomial_lpmf(4 | 6 * a, b)",
    "(tgamma(-2 * a + 0.003) + trigamma(-1.1 - 0.8 * a) + digamma(-0.1 - 0.8 * b)) / 99 + floor(tgamma(5))",
    "lambert_w0(-0.36 * a) + lambert_wm1(-0.36 * b) + lambert_w0(900 * a) + owens_t(3 * a - 2, -5 * b)",
    "log_falling_factorial(4 + a, b) + log_inv_logit_diff(a + b, a - 1) + binary_log_loss(a > 0.5, b)",
    "falling_factorial(5 + a, 3) / 99 + rising_factorial(b, whole(5 * a)) + lmgamma(3, 2 + a) + ldexp(a, 2)",
    "choose(whole(20 * a), 3) * b / 99",
    *(
        f"{name}_lpdf(a | 0.2 + b, 0.3 + a * b)"
        for name in "scaled_inv_chi_square frechet loglogistic von_mises".split()
    ),
    *(f"{name}_lpdf(a | 0.2 + 3 * b)" for name in "chi_square inv_chi_square rayleigh".split()),
    *(
        f"{name}_lpdf(a | -b, 0.3 + a * b, b)"
        for name in "pareto_type_2 exp_mod_normal skew_normal skew_double_exponential".split()
    ),
    "skew_double_exponential_lpdf(a | b, 0.5, a) + von_mises_lpdf(a | b, 60 * b)",
    "pareto_lpdf(1 + a | b, a + b) + beta_proportion_lpdf(a | b, 9 * a)",
    "discrete_range_lpmf(2 | 1, 3 + whole(9 * a)) * b + hypergeometric_lpmf(2 | 5, 3 + whole(9 * a), 7) * b",
]

# Stan Math's derivatives of these are approximations.
_TAILS = {
    "a | b, 0.3 + a * b": """normal logistic cauchy double_exponential gumbel lognormal weibull gamma
        inv_gamma beta scaled_inv_chi_square frechet""",
    "a | 0.2 + 3 * b": "exponential chi_square inv_chi_square rayleigh",
    "a | -b, 0.8 + a * b, b": "pareto_type_2 exp_mod_normal skew_normal skew_double_exponential",
    "a - b": "std_normal",
    "a | 2 + 9 * b, b, 0.3 + a": "student_t",
    "a | -b, 1 + a": "uniform",
    "1 + a | b, a + b": "pareto",
    "0 | a": "bernoulli",
    "whole(6 * b) | 7, a": "binomial",
    "whole(6 * b) | 5 * a": "poisson",
    "whole(6 * b) | 6 * a, 0.3 + b": "neg_binomial neg_binomial_2",
    "2 | 1, 3 + whole(9 * a)": "discrete_range",
}
APPROXIMATE = [
    *(
        f"b * ({name}_cdf({args}) + {name}_lcdf({args}) / 2 + {name}_lccdf({args}) / 3)"
        for args, names in _TAILS.items()
        for name in names.split()
    ),
    "loglogistic_cdf(a | b, 1 + a) + beta_proportion_lcdf(a | b, 9 * a) + beta_proportion_lccdf(a | b, 3)",
    "normal_cdf([a, b] | 0.5, b) + poisson_lccdf({0, 2} | 3 * a) + poisson_lccdf(-1 | a) + binomial_lcdf(9 | 4, a)",
    "ordered_probit_lpmf(2 | 2 * a, [0, 0.2 + b]') + ordered_probit_lpmf({1, 3} | [a, b]', [0.3, 1]')",
    "gamma_p(3 * a, 4 * b) + 2 * gamma_q(1 + a, b) + inc_beta(3 * a, 2 * b, a)",
    *(
        f"weigh({solver}(cycle, [a, b]', -b / 9, {{0.4, 1 + a}}{limits}, a, [1, b]', 2)[1 + (a > b)])"
        for solver, limits in [
            ("ode_rk45", ""),
            ("ode_ckrk", ""),
            ("ode_rk45_tol", ", 1e-8, 1e-8, 1000"),
            ("ode_ckrk_tol", ", 1e-8, 1e-8, 1000"),
        ]
    ),
    "weigh(ode_rk45(cycle, rep_vector(a, 2 + (which < 0)), 0, linspaced_array(3 + (which < 0), 1, 2), a, [1, b]', 2)[3])",
]

CONTAINERS = [
    "v + a * v - v / b + (1 - v) .* v ./ (2 + v) + (-v)",
    "elt_multiply(v, exp(v)) + elt_divide(a, v) + v .^ b + pow(v, v)",
    "M * v",
    "r * M",
    "r * v",
    "v * r",
    "M * S' - transpose(M) + 2",
    "M \\ v + mdivide_left(M, v) + mdivide_left_spd(S, v) + mdivide_left_tri_low(L, v)",
    "r / M + mdivide_right(r, S)",
    "M \\ S + inverse(M) + inverse_spd(S)",
    "determinant(M) + log_determinant(M) + trace(M) + quad_form(M, v)",
    "quad_form(S, M) + quad_form_diag(S, v) + crossprod(M) + tcrossprod(M)",
    "cholesky_decompose(S) + multiply_lower_tri_self_transpose(M)",
    "diag_pre_multiply(v, M) + diag_post_multiply(M, r) + add_diag(M, v) + add_diag(M, a)",
    "diag_matrix(diagonal(M)) + a * identity_matrix(n)",
    "sum(v) + sum(M) + prod(v) + mean(M) + variance(v) + sd(r) + max(v) + min(M)",
    "dot_product(v, r) + dot_self(v) + norm1(v - 0.5) + norm2(v) + distance(v, r .* r)",
    "squared_distance(v, M[1]) + log_sum_exp(v) + log_sum_exp(M) + log_mix(softmax(v), v)",
    "softmax(v) + log_softmax(v) + cumulative_sum(v) + reverse(v)",
    "a * (size(v) + rows(r) + 2 * cols(r) + rows(M) + num_elements(M) + size(M) + size({v, v}))",
    "rep_vector(a, n) + zeros_vector(n) + b * ones_vector(n) + to_vector(rep_array(a, n))",
    "rep_row_vector(a, n) + zeros_row_vector(n) + ones_row_vector(n) + to_row_vector(v)",
    "rep_matrix(a, n, 2) + rep_matrix(v, 2) + rep_matrix(r, 2)'",
    "to_vector(append_array(zeros_array(2), append_array(to_array_1d(v), ones_array(1))))",
    "to_vector(M) + to_vector(to_array_1d(to_array_2d(M)))",
    "to_matrix(to_vector(M[:, 1 : 2]), 2, n) + to_matrix(to_array_2d(M))[1 : 2]",
    "head(v, 2) + tail(v, 2) + segment(v, 2, 2) + v[j : j + 1] + v[{3, j}] + v[n - 1 : ]",
    "block(M, 2, 1, 2, 2) + M[1 : 2, 2 : 3] + M[{2, 1}, : 2]",
    "row(M, 2) + col(M, j)' + M[j] + M[:, 3]'",
    "append_row(a, append_row(append_row(v, v), b))",
    "append_col(a, append_col(r, r))",
    "append_row(append_row(r, M), append_row(r, r)) + append_col(append_col(M, v), M[:, 1 : 2])'",
    "[[a, b], [v[j], M[j, 3 - j]]] * [a, 1]'",
    "{v, 2 * v}[j]",
    "a > 0.5 ? v : M * v",
    "n > 2 ? v[1 : 2] : v",
    "normal_lpdf(v | r, a) + normal_lpdf(a | v, to_array_1d(v)) + poisson_lpmf({1, 4} | v[1 : 2])",
    "multi_normal_lpdf(v | M[1], S) + multi_normal_cholesky_lpdf(r | M[2], L)",
    "categorical_lpmf(j | softmax(v)) + categorical_logit_lpmf({1, j} | v)",
    "a * (sum(dims(r)) + dims(M[1 : 2])[1] + dims({v, v})[3] + size(dims(a)) + sum(zeros_int_array(2)) + sum(ones_int_array(n)))",
    "sub_col(M, 2, j, 2) + sub_row(M, j, 2, 2)' + uniform_simplex(2)",
    "a * (one_hot_vector(n, j) + one_hot_row_vector(n, 2)' + to_vector(one_hot_array(n, 1)) + to_vector(one_hot_int_array(n, n)))",
    "a * (linspaced_vector(n, 1, 2) + linspaced_row_vector(n, -1, 0.5)' + to_vector(linspaced_array(n, 0, 1)))",
    "a * to_vector(append_array(linspaced_int_array(n, 2, 9), linspaced_int_array(2 * n - 1, 1, 3))) / 9",
    "sort_asc(v) + 2 * sort_desc(r)' + v[sort_indices_asc(r)] + to_vector(sort_indices_desc(v)) * rank(v, j) / 9",
    "a * quantile(linspaced_vector(n, 1, 5), 0.4)",
    "rows_dot_product(M, S) + rows_dot_self(M) + columns_dot_product(M, S)' + columns_dot_self(M)' + rows_dot_self(v)",
    "quad_form_sym(S, M) + trace_quad_form(S, M) + trace_gen_quad_form(L, S, M) + trace_quad_form(M, v)",
    "(matrix_power(M, 5) + matrix_power(M, j - 1)) / 9 + chol2inv(L) + symmetrize_from_lower_tri(M) + log_determinant_spd(S)",
    "mdivide_right_spd(r, S) + mdivide_right_tri_low(r, L)",
    "matrix_exp(M - 9 * a * S) + matrix_exp_multiply(M, L) / 9 + scale_matrix_exp_multiply(a, -M, L)",
    "to_matrix(to_vector(M[:, 1 : 2]), 2, n, 0) + sum(to_array_1d({{{a, b}}, {{1.0, a}}})[2 : 3])",
    "multi_normal_lpdf({v, r'} | M[1], S) + multi_normal_prec_lpdf(v | r, S)",
    "multi_student_t_lpdf(v | 2 + a, r, S) + multi_student_t_cholesky_lpdf(v | 5 * b, r, L)",
    "multinomial_lpmf(linspaced_int_array(n, 0, n) | softmax(v)) + multinomial_logit_lpmf(one_hot_int_array(n, j) | v)",
    "dirichlet_lpdf(softmax(v) | 3 * r') + dirichlet_multinomial_lpmf(linspaced_int_array(n, 0, n) | v)",
    "ordered_logistic_lpmf(j + 1 | 2 * a, cumulative_sum(v)) + ordered_logistic_lpmf({1, n + 1} | [a, b]', cumulative_sum(v))",
    "(wishart_lpdf(S | n + a, add_diag(S, v)) + inv_wishart_lpdf(S | n + b, add_diag(S, v))) / 9",
    "(wishart_cholesky_lpdf(L | n + a, add_diag(L, v)) + inv_wishart_cholesky_lpdf(L | n + b, add_diag(L, v))) / 9",
    "lkj_corr_lpdf(quad_form_diag(S, inv_sqrt(diagonal(S))) | 1 + a) + lkj_corr_cholesky_lpdf(diag_pre_multiply(inv_sqrt(diagonal(S)), L) | 3 * b)",
    "normal_id_glm_lpdf(v | M, a, r', 1 + b) + bernoulli_logit_glm_lpmf(one_hot_int_array(n, j) | M, a, v)",
    "poisson_log_glm_lpmf(ones_int_array(n) | M, v, v) / 9 + neg_binomial_2_log_glm_lpmf(j | M, a, v, b) + binomial_logit_glm_lpmf(j | 3, M, a, v)",
    "ordered_logistic_glm_lpmf(j | M, v, cumulative_sum(v)) + categorical_logit_glm_lpmf(rep_array(j, n) | M, v, S) / 9",
]

# Whole bodies, with a container case's variables, that return a real.
PROGRAMS = [
    "real s = 0; for (i in 1 : n) s += v[i] * s + a; return s;",
    "real s = a; for (i in 1 : 40) s = sin(s) * b + 0.01 * i; return s;",
    "real s = a; for (i in 1 : n - 9) s *= b; return s;",
    "real s = a; real u = b; for (i in 1 : 4 * n) { real w = s; s = u; u = w + 0.1 * exp(-u); } return s;",
    "real s = 0; for (i in 1 : n) for (k in i : n) s = s * b + M[i, k] ^ 2; return s / 9;",
    "real s = 0; for (i in 1 : 2 + 3 * j) s = s * a + b; return s;",
    "real s = 0; for (i in j : whole(9 * a)) s += sqrt(9 * a - i + 1e-3) * b; return s / 9;",
    "real s = 0; for (item in v) s = s * a + item; for (item in M) s = s * b + item; return s / 9;",
    "real s = 0; for (item in {v, M * v}) s += item[j] * a; return s;",
    "real s = a; while (s < 3) s *= 1.2 + b; return s;",
    "real s = a; int i = 0; while (i < n) { i += 1; s += v[i] * s / 9; } return s;",
    "real s = a; while (1) { s += b; if (s > 2) break; s *= 1.1; } return s;",
    "real s = 0; for (i in 1 : n) { if (v[i] > 0.6) continue; s += v[i]; if (s > 0.7) break; } return s;",
    "for (i in 1 : n) { if (v[i] > 0.55) return v[i] * i; } return a;",
    "for (i in 1 : n) for (k in 1 : n) { if (M[i, k] * a > 0.4) return M[i, k]; } return b;",
    "if (a > 0.5) { if (b > 0.5) return a * b; } else if (n > 2) return log(0.5 - a + b); return b;",
    "if (a > 0.6) reject(\"too large: \", a); return sqrt(0.6 - a + 1e-3);",
    "real s = log(a - 0.45); if (n == 99) return s; return b;",
    "return log(a - 0.4) * b;",
    "vector[n] w = v; w[j] = a; w[2 : n] = w[1 : n - 1]; w = reverse(w); return weigh(w);",
    "vector[rows(v)] w = v; if (a > 0.5) w[1] *= b; else w = w .* w; return weigh(w);",
    "vector[n] w = v; for (i in 1 : 9) w = tanh(M * w) + a * w; return weigh(w);",
    "matrix[n, n] B = M; B[1] = r; B[:, 2] = v; B[j, 3] += a; B[{1, 2}, 1] = [a, b]'; return weigh(B);",
    "array[2] vector[n] w; w[1] = v; w[2, :] = a * v; w[j, 1] = b; return weigh(w[1] + 2 * w[2]);",
    "array[3] int k = {1, 2, 3}; k[j] = 3; return v[k[1]] + 2 * v[k[2]] + sum(k) + max(k);",
    "vector[20] w; for (i in 1 : 20) w[i] = a ^ i; return sum(w[j : j + 9]);",
    "tuple(real, tuple(int, vector[n])) q = (1, (j, v)); q.2.2[j] = a * q.2.1; if (a > 0.5) q = (b, (1, M[1]')); return q.1 + weigh(q.2.2);",
    "vector[n] w = v; vector[n] u = M * v; for (i in 1 : 3) (w, u) = (u, a * w); real s; (s, w) = split((a, w)); return s + weigh(w - u);",
    "return (a > 0.5 ? split((b, v)) : (a, r')).2[j];",
    "check_small(a); return weigh(shorter(v, n > 2)) + weigh(pick(v, M, a));",
]  # fmt: skip

HELPERS = """
  real weigh(real x) { return x; }
  real weigh(vector x) {
    real s = 0;
    for (i in 1 : rows(x)) s += x[i] / (i + 2);
    return s;
  }
  real weigh(row_vector x) { return weigh(x'); }
  real weigh(matrix x) { return weigh(to_vector(x)) + rows(x); }
  int whole(real x) {
    int k = 0;
    while (k + 1 <= x) k += 1;
    return k;
  }
  void check_small(real a) { if (a > 0.7) reject("too large"); }
  vector shorter(vector v, int cut) {
    if (cut) return v[1 : 2];
    return v;
  }
  tuple(real, vector) split(tuple(real, vector) p) {
    if (p.1 > 0.5) return (2, p.2 * p.1);
    return (p.1, reverse(p.2));
  }
  vector cycle(real t, vector u, real rate, vector w, int n) {
    return [rate * u[1] - w[1] * prod(u), w[2] * prod(u) - u[2] + sin(n * t)]';
  }
  vector pick(vector v, matrix M, real a) {
    if (a > 0.5) return M * v;
    return a * v;
  }
"""

# Bodies that set `real z`, with a container case's variables.
CONTINUOUS_DRAWS = [
    *(
        f"z = {name}_rng(a, b);"
        for name in """normal lognormal logistic cauchy double_exponential gumbel gamma inv_gamma
        weibull beta""".split()
    ),
    *(
        f"z = {name}_rng(1 + a, 1 + b);"
        for name in "scaled_inv_chi_square frechet loglogistic pareto".split()
    ),
    *(
        f"z = {name}_rng(a, b, 0.1 + 0.8 * a);"
        for name in "pareto_type_2 exp_mod_normal skew_normal skew_double_exponential".split()
    ),
    "z = inv_chi_square_rng(2 + a) + rayleigh_rng(b);",
    "z = weigh(multi_student_t_rng(3 + a, v, S)) + weigh(multi_student_t_cholesky_rng(4, v, L));",
    "z = weigh(multi_normal_rng({v, r'}, S)[j]);",
    "z = a + b * std_normal_rng();",
    "z = uniform_rng(-a, b);",
    "z = exponential_rng(a) + chi_square_rng(5 * b);",
    "z = student_t_rng(2 + 9 * a, b, a);",
    "z = beta_proportion_rng(a, 9 * b);",
    "z = gamma_rng(9000 * a, 5000 * b) + gamma_rng(0.02 * a, b);",
    "z = normal_rng(a, 0) + normal_rng(b, fmax(a - 0.5, 0));",
    "z = weigh(to_vector(normal_rng(v, r))) + weigh(to_vector(gamma_rng(a, v)));",
    "z = weigh(multi_normal_rng(v, S)) + weigh(multi_normal_cholesky_rng(r, L));",
    "z = weigh(multi_normal_cholesky_rng(v, diag_matrix(append_row(0, v[2 : ]))));",
    "z = a > 0.5 ? normal_rng(a, b) : logistic_rng(b, a); z += normal_rng(0, b);",
    "z = a; if (a > 0.5) z = normal_rng(z, b) + exponential_rng(b); z += normal_rng(0, b);",
    "z = a; for (i in 1 : 3 * n) z = normal_rng(z * b, 0.3);",
    "z = 0; while (z < 1) z += exponential_rng(3 * a + b);",
    "z = normal_rng(b, a - 0.4);",
    "z = weigh(append_row(normal_rng(a, b), [gumbel_rng(b, a), normal_rng(uniform_rng(0, a), b)]'));",
    "z = normal_rng(0, a) * (a > 0.5 ? normal_rng(a, b) - gumbel_rng(b, a) : b) + normal_rng(0, b);",
    "z = a; if (normal_rng(a, b) > logistic_rng(b, a) && uniform_rng(0, 1) < b) z = normal_rng(1, b);",
]

DISCRETE_DRAWS = [
    "z = bernoulli_rng(a) + bernoulli_logit_rng(b);",
    "z = binomial_rng(7, a) + binomial_rng(0, b) + binomial_rng(j, b);",
    "z = binomial_rng(1000000, a) / 1e6;",
    "z = poisson_rng(4 * a) + poisson_rng(0 * b) + poisson_log_rng(b);",
    "z = poisson_rng(1e6 * a) / 1e6;",
    "z = neg_binomial_2_rng(9 * a, 3 * b) + neg_binomial_2_log_rng(a, b) + neg_binomial_rng(a, b);",
    "z = neg_binomial_2_rng(1e4 * a, 20 * b) / 1e4;",
    "z = beta_binomial_rng(9, 3 * a, 2 * b);",
    "z = categorical_rng(softmax(v)) + v[categorical_logit_rng(a * v)];",
    "z = weigh(to_vector(multinomial_rng(softmax(v), 9 + j))) + weigh(dirichlet_rng(3 * v));",
    "z = a * discrete_range_rng(-j, 4) + b * hypergeometric_rng(5, 3 + j, 4) + hypergeometric_rng(900, 2000, 3000) / 400.0;",
    "z = ordered_logistic_rng(a, cumulative_sum(v)) + b * ordered_probit_rng(a, cumulative_sum(v));",
    "z = weigh(to_vector(multinomial_logit_rng(v, 5))) + weigh(to_vector(dirichlet_multinomial_rng(v, 4)));",
    "z = weigh(to_vector(bernoulli_logit_glm_rng(M, v, r')));",
    "z = sum(poisson_rng(v)) + sum(binomial_rng({2, 5}, v[1 : 2]));",
    "z = a; int jumps = poisson_rng(2 * b); for (i in 1 : jumps) z += normal_rng(a, b);",
    "z = bernoulli_rng(a) ? normal_rng(1, b) : a * b;",
]


def random_expression(seed):
    """A scalar case that nests smooth functions and branches at random."""
    rng = random.Random(seed)
    forms = [
        "({} + {})", "({} - {})", "({} * {})", "({} / (1.5 + square({})))", "(-{})", "sin({})",
        "tanh({})", "exp(-abs({}))", "log1p_exp({})", "sqrt(1 + {} ^ 2)", "inv_logit({})",
        "fmax({}, {})", "log(exp(cos({})))", "({} > {} ? {} : {})", "log_sum_exp({}, {})",
        "normal_lpdf({} | {}, exp(sin({})))", "(1 * {} + 0)",
    ]  # fmt: skip

    def grow(depth):
        if depth == 0 or rng.random() < 0.1:
            return rng.choice([f"({rng.uniform(0.5, 2):.3f} * {name})" for name in "ab"] + ["0.37"])
        form = rng.choice(forms)
        return form.format(*(grow(depth - 1) for _ in range(form.count("{}"))))

    return f"a * {grow(3)} + b"


RANDOM = [random_expression(seed) for seed in range(24)]
